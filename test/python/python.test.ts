import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { RpcException } from '@nestjs/microservices';
import { Idempotent } from 'nestwire';
import { expect, onTestFinished, test } from 'vitest';
import { startHandlers } from '../support/apps.js';
import { freePort, HOST } from '../support/ports.js';
import { own, stop } from '../support/processes.js';
import { tempFolder } from '../support/providers.js';

async function python(...args: string[]) {
  const env = { ...process.env, PYTHONPATH: 'sample/python' };
  return (await promisify(execFile)(process.env.PYTHON!, args, { env })).stdout.trim();
}

/** What Python prints for an expression, or for the `WireError` that it raises. */
const evaluate = (port: number, expression: string) =>
  python(
    '-c',
    `from datetime import datetime, timezone
from nestwire_client import Client, WireError
client = Client("${HOST}", ${port}, timeout_ms=1000)
try: print(repr(${expression}))
except WireError as error: print(error.code, error.outcome, error.details)`,
  );

test('the command that the shop prints calls it with a token, a key and a stream', async () => {
  const env = { ...process.env, REDIS_URL: '', NACOS_URL: '', PORT: '0', SHOP_DATA: tempFolder() };
  const shop = own(
    spawn(process.execPath, ['build/sample/main.js', '--serve'], {
      env,
      stdio: ['ignore', 'pipe', 'inherit'],
    }),
  );
  onTestFinished(() => stop(shop, 'SIGTERM'));
  const [, command] = /python3 (.*)/.exec(String(await once(shop.stdout, 'data')))!;
  expect((await python(...command.split(' '))).split('\n')).toEqual([
    expect.stringContaining('Without a token: status 16, not-run.'),
    'Two calls with one key made 1 order.',
    'The stream gave 10 orders, of 19 items.',
  ]);
});

test("Python's values reach a handler as JavaScript's", async () => {
  let received: unknown;
  const { port } = await startHandlers({ take: (data) => void (received = data) });
  const sent =
    '[1766217600000, 2**63, {7: b"a"}, datetime(1969, 1, 1, 0, 0, 0, 5000, timezone.utc), 1.0]';
  expect(await evaluate(port, `client.call("take", ${sent})`)).toBe('None');
  expect(received).toStrictEqual([
    1766217600000,
    2n ** 63n,
    { 7: Buffer.from('a') },
    new Date('1969-01-01T00:00:00.005Z'),
    1,
  ]);
});

test("a handler's values reach Python, also as the replay of a Node client's call", async () => {
  let runs = 0;
  const row = { at: 1766217600000, tags: new Set(['a']), gone: undefined, on: new Date(1500) };
  const { port, client } = await startHandlers({
    rows: [Idempotent(), () => (runs++, Array(10).fill(row))],
  });
  await client.call('rows', 0, { idempotencyKey: 'k' });
  for (const key of ['None', '"k"']) {
    expect(await evaluate(port, `client.call("rows", 0, key=${key})[9]`)).toBe(
      "{'at': 1766217600000, 'tags': ['a'], 'on': datetime.datetime(1970, 1, 1, 0, 0, 1, 500000, tzinfo=datetime.timezone.utc)}",
    );
  }
  expect(runs).toBe(2);
});

test('errors have their outcome, and a slow call outlasts heartbeats and a go-away', async () => {
  const handlers = {
    decline: () => Promise.reject(new RpcException({ code: 'NOT_FOUND', message: 'No' })),
    wait: (ms: number) => sleep(ms, 'done'),
  };
  const { port } = await startHandlers(handlers, { heartbeatMs: 150, maxConnectionAgeMs: 400 });
  expect(await evaluate(port, 'client.call("decline", 0)')).toBe(
    "5 ran {'code': 'NOT_FOUND', 'message': 'No'}",
  );
  expect(await evaluate(port, 'client.call("wait", 600)')).toBe("'done'");
  expect(await evaluate(port, 'client.call("wait", 1500)')).toBe('4 unknown None');
  expect(await evaluate(await freePort(), 'client.call("wait", 0)')).toBe('14 not-run None');
});

test('an empty key is refused and not left out, and a slow reader keeps its stream', async () => {
  async function* rows() {
    for (let id = 0; id < 3000; id++) yield 'x'.repeat(1000);
  }
  const { port } = await startHandlers(
    { pay: [Idempotent(), () => 'paid'], rows },
    { heartbeatMs: 300 },
  );
  expect(await evaluate(port, 'client.call("pay", 0, key="")')).toMatch(/^3 not-run/);
  const read = 'len([__import__("time").sleep(0.001) for _ in client.stream("rows", 0)])';
  expect(await evaluate(port, read)).toBe('3000');
});
