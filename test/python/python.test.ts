import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { RpcException } from '@nestjs/microservices';
import { Idempotent, type WireContext } from 'nestwire';
import { of } from 'rxjs';
import { expect, onTestFinished, test } from 'vitest';
import { startHandlers } from '../support/apps.js';
import { outOfStock, startPaid, Swallowing } from '../support/confirmed.js';
import { heldWork } from '../support/held-work.js';
import { freePort, HOST, listen } from '../support/ports.js';
import { own, stop } from '../support/processes.js';
import { tempFolder } from '../support/providers.js';
import { RawPeer, Type, welcome } from '../support/raw-peer.js';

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

test('on_response is given the headers once, before values, an error or a verdict', async () => {
  const marking = (answer: () => unknown) => (_: unknown, context: WireContext) => {
    context.setReplyHeader('Warehouse', 'north');
    return answer();
  };
  const { port } = await startHandlers({
    rows: [Idempotent(), marking(() => of(1, 2))],
    decline: marking(outOfStock),
  });
  const paid = await startPaid([marking(() => undefined)]);
  const show = 'on_response=lambda r: print(dict(r.headers), r.is_replay)';
  const north = "{'warehouse': 'north'} False";
  const rows = `client.call("rows", 0, key="k", ${show})`;
  expect(await evaluate(port, rows)).toBe(`${north}\n2`);
  expect(await evaluate(port, rows)).toBe('{} True\n2');
  expect(await evaluate(port, `client.call("decline", 0, ${show})`)).toContain(`${north}\n10 ran`);
  expect(await evaluate(port, 'client.call("rows", 0, on_response=lambda r: 1 / 0)')).toBe('2');
  const confirmed = `client.emit("paid", 0, confirm="handled", ${show})`;
  expect(await evaluate(paid.port, confirmed)).toBe(`${north}\nNone`);
});

test('a plain emit returns once the event is taken, and a confirmed one waits for its handler', async () => {
  const work = heldWork();
  const { port } = await startPaid([work.handler]);
  expect(await evaluate(port, 'client.emit("paid", 1)')).toBe('None');
  await work.whenStarted(1);
  expect(await evaluate(port, 'client.emit("paid", 2, confirm="handled")')).toBe('4 unknown None');
  work.endAll();
  expect(await evaluate(port, 'client.emit("paid", 3, confirm="handled")')).toBe('None');
  expect(work.started).toEqual([1, 2, 3]);
});

test('a confirmed emit hears of a missing handler, and of a swallowed error in its repeat too', async () => {
  const runs: string[] = [];
  function reserve() {
    runs.push('reserve');
    outOfStock();
  }
  const { port } = await startPaid([
    [Idempotent(), () => runs.push('mail')],
    [Swallowing(), Idempotent(), reserve],
  ]);
  const paid = 'client.emit("paid", 0, key="k", confirm="handled")';
  expect(await evaluate(port, paid)).toBe('10 ran None');
  expect(await evaluate(port, paid)).toBe('10 ran None');
  expect(runs.toSorted()).toEqual(['mail', 'reserve']);
  expect(await evaluate(port, 'client.emit("typo", 0, confirm="handled")')).toBe('12 not-run None');
  expect(await evaluate(port, 'client.emit("typo", 0)')).toBe('None');
  await expect(evaluate(port, 'client.emit("paid", 0, confirm=True)')).rejects.toThrow(
    'ValueError: confirm must be',
  );
});

test.each([{}, { features: ['flow'] }])(
  'a confirmed event is not sent to a server whose WELCOME has only %j',
  async (fields) => {
    const server = createServer();
    onTestFinished(() => void server.close());
    const printed = evaluate(await listen(server), 'client.emit("paid", 0, confirm="handled")');
    const peer = new RawPeer((await once(server, 'connection'))[0]);
    peer.write(welcome({ codecs: [3], ...fields }));
    expect(await printed).toBe('12 not-run None');
    await peer.closed;
    expect(peer.frames.map(({ type }) => type)).toEqual([Type.hello]);
  },
);
