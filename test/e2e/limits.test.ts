import { Controller, UseInterceptors } from '@nestjs/common';
import { MessagePattern } from '@nestjs/microservices';
import { finalize, map, range } from 'rxjs';
import { expect, test } from 'vitest';
import { clientOf, logs, startProbe, startProvider } from '../support/apps.js';
import { ProbeController } from '../support/probe.controller.js';
import { RawPeer, request } from '../support/raw-peer.js';
import { until } from '../support/waiting.js';

const MIB = 1024 * 1024;

@Controller()
class HeavyController {
  made = 0;
  isStopped = false;

  @MessagePattern('unencodable') unencodable() {
    return { secret: /hunter2/ };
  }

  @MessagePattern('firehose')
  firehose() {
    const block = 'x'.repeat(MIB);
    return range(0, 100_000).pipe(
      map(() => ++this.made && block),
      finalize(() => (this.isStopped = true)),
    );
  }

  @MessagePattern('intercepted firehose')
  @UseInterceptors({ intercept: (_, next) => next.handle() })
  interceptedFirehose() {
    return this.firehose();
  }
}

async function start(serverOptions = {}, clientOptions = {}) {
  const { app, port } = await startProvider(
    { controllers: [ProbeController, HeavyController] },
    serverOptions,
  );
  return {
    port,
    client: clientOf(port, clientOptions),
    probe: app.get(ProbeController),
    heavy: app.get(HeavyController),
  };
}

test.each([
  ['the server', { maxMessageBytes: 1000 }, {}],
  ['the client', {}, { maxMessageBytes: 1000 }],
])(
  'a message over the limit of %s fails alone, naming its size and the limit',
  async (_, server, options) => {
    const { client, probe } = await start(server, options);
    const bystander = client.call('hold');
    const tooLarge = { code: 'RESOURCE_EXHAUSTED', statusCode: 413 };
    expect(await client.failure('echo', 'x'.repeat(998))).toMatchObject({
      ...tooLarge,
      outcome: 'not-run',
      message: expect.stringContaining('request is 1001 bytes, over the limit of 1000'),
    });
    expect(await client.failure('text', 998)).toMatchObject({
      ...tooLarge,
      outcome: 'ran',
      message: expect.stringContaining('reply is 1001 bytes, over the limit of 1000'),
    });
    expect(await client.call('echo', 'x'.repeat(997))).toHaveLength(997);
    probe.gate.open();
    expect(await bystander).toBe(1);
  },
);

test('what cannot be encoded fails alone, and stays out of the log', async () => {
  const { client, probe } = await start();
  const bystander = client.call('hold');
  const throwing = {
    toJSON() {
      throw new Error('hunter2');
    },
  };
  for (const payload of [/x/, throwing]) {
    expect(await client.failure('echo', payload)).toMatchObject({
      code: 'INVALID_ARGUMENT',
      outcome: 'not-run',
      message: expect.not.stringContaining('hunter2'),
    });
  }
  expect(await client.failure('unencodable')).toMatchObject({
    code: 'INTERNAL',
    outcome: 'ran',
    message: expect.stringContaining('RegExp'),
  });
  probe.gate.open();
  expect(await bystander).toBe(1);
  expect(logs).toEqual([expect.not.stringContaining('hunter2')]);
});

test.each([
  ['broken JSON', Buffer.from('{"hunter2'), 2, 'not valid JSON'],
  ['broken msgpack', Buffer.of(0x92, 1), 1, 'not valid msgpack'],
  ['deep JSON', Buffer.from('['.repeat(500)), 2, 'deeper than 128'],
  ['deep msgpack', Buffer.alloc(500, 0x91), 1, 'deeper than 128'],
  ['an unknown codec', Buffer.of(0), 200, 'does not have codec 200'],
  ['an oversize payload', Buffer.alloc(1001, 0x31), 2, '1001 bytes, over the limit of 1000'],
])('%s from another implementation fails its call alone', async (_, payload, codec, reason) => {
  const peer = await RawPeer.open((await start({ maxMessageBytes: 1000 })).port);
  peer.write(request(1, 'echo', payload, { codec }), request(2, 'echo', 'fine'));
  expect(await peer.answer()).toMatchObject({
    id: 1,
    outcome: 0,
    message: expect.stringContaining(reason),
  });
  expect(await peer.answer()).toMatchObject({ id: 2, value: 'fine' });
});

test.each<[any, string]>([
  [{ headers: { 'bad name': 1 } }, '"bad name"'],
  [{ headers: { big: 'x'.repeat(70_000) } }, 'over the limit of 65535'],
  [{ headers: { object: {} } }, 'must be a string'],
  [{ headers: new Map() }, 'plain object'],
  [{ timeoutMs: NaN }, '"timeoutMs"'],
  [{ timeout: 5 }, 'unknown option "timeout"'],
  [{ idempotencyKey: 'k'.repeat(256) }, '1 to 255 characters'],
])('bad call options fail the call as not run (%#)', async (options, reason) => {
  const { client } = await start();
  expect(await client.failure('echo', 1, options)).toMatchObject({
    code: 'INVALID_ARGUMENT',
    outcome: 'not-run',
    message: expect.stringContaining(reason),
  });
});

test('an overloaded server refuses as not run, and a refused call goes through when there is room', async () => {
  const { port, client, probe } = await start(
    { maxConcurrentCalls: 2 },
    { connectTimeoutMs: 20_000 },
  );
  const held = Promise.all([1, 2].map((value) => clientOf(port).call('hold', value)));
  await until(() => probe.runs.length === 2);
  const patient = client.call('echo', 'in the end');
  expect(await clientOf(port, { connectTimeoutMs: 500 }).failure('count')).toMatchObject({
    code: 'RESOURCE_EXHAUSTED',
    outcome: 'not-run',
  });
  probe.gate.open();
  expect([await patient, await held, probe.runs.length]).toEqual([
    'in the end',
    expect.anything(),
    2,
  ]);
});

test("a client's own burst of 50,000 calls queues and succeeds", async () => {
  const { client, probe } = await start();
  const replies = Promise.all(
    Array.from({ length: 50_000 }, (_, index) => client.call('hold', index)),
  );
  await until(() => probe.runs.length === 10_000);
  probe.gate.open();
  expect((await replies).every((run, index) => run === index + 1)).toBe(true);
  expect(logs).toEqual([]);
});

test('a burst of slow events queues too, and a call cancelled in the queue is never sent', async () => {
  const { client, probe } = await start({ maxConcurrentCalls: 5 });
  const taken = Array.from({ length: 500 }, (_, index) => client.tell('note.slow', index));
  await taken[4];
  expect(await client.failure('count', 0, { timeoutMs: 50 })).toMatchObject({
    code: 'DEADLINE_EXCEEDED',
    outcome: 'not-run',
  });
  probe.gate.open();
  await until(() => probe.events.length === 500);
  expect([await client.call('count'), logs]).toEqual([1, []]);
});

test('a client refuses to hold more than 256 MiB of calls', async () => {
  const { client, probe } = await start({ maxConcurrentCalls: 1 });
  const controller = new AbortController();
  const payload = Buffer.alloc(15 * MIB);
  const failures = Array.from({ length: 18 }, () =>
    client.failure('hold', payload, { signal: controller.signal }),
  );
  expect(await failures[17]).toMatchObject({ code: 'RESOURCE_EXHAUSTED', outcome: 'not-run' });
  controller.abort();
  probe.gate.open();
  expect(await failures[16]).toMatchObject({ code: 'CANCELLED' });
});

test('a frame that trickles in does not keep its connection alive', async () => {
  const peer = await RawPeer.open((await startProbe({ heartbeatMs: 50 })).port);
  peer.write(request(1, 'echo', 'x'.repeat(100_000)).subarray(0, 20));
  const trickle = setInterval(() => peer.write('x'), 10);
  await peer.closed;
  clearInterval(trickle);
  expect(logs).toEqual([expect.stringContaining('silent')]);
});

test('a peer that never reads stops being served, and is dropped', async () => {
  const { port, probe, client } = await start({ heartbeatMs: 300 });
  const peer = await RawPeer.open(port);
  peer.socket.pause();
  let sent = 0;
  const asking = setInterval(() => sent < 2000 && peer.write(request(++sent, 'text', MIB)), 5);
  await until(() => logs.some((line) => line.includes('silent')));
  clearInterval(asking);
  expect(probe.runs.length).toBeLessThan(Math.min(sent, 60));
  expect(await client.call('echo', 1)).toBe(1);
});

test.each(['firehose', 'intercepted firehose'])(
  'a fast stream to a slow reader is stopped, and other calls on its connection go on: %s',
  async (pattern) => {
    const { client, heavy } = await start();
    const failure = new Promise((resolve) =>
      client.send(pattern, null).subscribe({ error: resolve }),
    );
    const bystander = client.call('echo', 1);
    expect([await failure, await bystander]).toMatchObject([
      { code: 'RESOURCE_EXHAUSTED', outcome: 'ran' },
      1,
    ]);
    expect(heavy.isStopped).toBe(true);
    expect(heavy.made).toBeLessThan(100);
  },
);
