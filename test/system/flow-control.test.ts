// Many calls on one connection: none starved, none failed for another's volume, and memory bounded.
import { connect, createServer } from 'node:net';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { ClientTCP } from '@nestjs/microservices';
import { firstValueFrom, map, range } from 'rxjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { clientOf, logs, startHandlers, startProbe } from '../support/apps.js';
import { HOST, listen } from '../support/ports.js';
import { startProgram, stop } from '../support/processes.js';
import { spawnProvider } from '../support/providers.js';
import { frame, RawPeer, relayTo, request, Type, u32 } from '../support/raw-peer.js';
import { collect, Counter, settled } from '../support/streams.js';
import { errorOf, until } from '../support/waiting.js';

const MIB = 1024 * 1024;

/** A relay that hides the feature from both handshakes, so that each side sees a peer of release 0.1. */
async function withoutFlowControl(port: number) {
  const relay = await relayTo(port);
  relay.tamper = (chunk) =>
    chunk[0] === 0xba && chunk[2] <= Type.welcome
      ? Buffer.from(chunk.toString('latin1').replace('"flow"', '"none"'), 'latin1')
      : chunk;
  return relay.port;
}

/** A relay that can stop taking replies, as the socket of a frozen caller does. */
async function stallable(port: number) {
  const link = { port: 0, isStalled: false, resume: () => undefined as unknown };
  const server = createServer((near) => {
    const far = connect(port, HOST);
    for (const socket of [near, far]) socket.on('error', () => undefined);
    onTestFinished(() => void [near, far].map((socket) => socket.destroy()));
    near.pipe(far);
    far.on('data', (chunk) => (near.write(chunk), link.isStalled && far.pause()));
    link.resume = () => ((link.isStalled = false), far.resume());
  });
  onTestFinished(() => void server.close());
  link.port = await listen(server);
  return link;
}

test.each([
  ['a client', (port: number) => clientOf(port)],
  ['a client of release 0.1', async (port: number) => clientOf(await withoutFlowControl(port))],
  ['a stock client', (port: number) => new ClientTCP({ host: HOST, port })],
])(
  '%s that keeps reading gets 2,000 replies of 100 kB, from handlers quick or slow',
  async (_, open) => {
    const client = await open((await spawnProvider({ options: { acceptNestTcp: true } })).port);
    onTestFinished(async () => client.close());
    for (const ms of [0, 300]) {
      const lengths = Array.from({ length: 2000 }, () =>
        firstValueFrom(client.send('text', { length: 100_000, ms })).then(({ length }) => length),
      );
      expect(new Set(await Promise.all(lengths))).toEqual(new Set([100_000]));
    }
  },
);

test.each(['replies', 'requests'])('small calls overtake large %s', async (direction) => {
  const large = Buffer.alloc(15 * MIB, 1);
  const { client } = await startHandlers({
    large: () => (direction === 'replies' ? large : 0),
    small: () => 0,
  });
  await client.connect();
  let isLargeDone = false;
  const calls = Array.from({ length: 8 }, () =>
    client.call('large', direction === 'requests' ? large : 0).then(() => (isLargeDone = true)),
  );
  for (let count = 0; count < 5; count++) await client.call('small');
  expect(isLargeDone).toBe(false);
  await Promise.all(calls);
});

test('a small call costs one frame each way', async () => {
  const relay = await relayTo((await startProbe()).port);
  const client = clientOf(relay.port);
  await client.connect();
  const types: number[] = [];
  relay.tamper = (chunk) => {
    for (let offset = 0; offset < chunk.length; offset += 8 + chunk.readUInt32BE(offset + 4))
      types.push(chunk[offset + 2]);
    return chunk;
  };
  for (let count = 0; count < 200; count++)
    await collect(client.stream('echo', 'x'.repeat(1000))).then(() => client.call('echo', 1));
  expect([types.length, new Set(types)]).toEqual([800, new Set([Type.request, Type.reply])]);
});

test('small calls start in order, also to a pattern that has never answered', async () => {
  let count = 0;
  const { client } = await startHandlers({ add: () => ++count, count: () => count });
  await client.call('count');
  const calls = Array.from({ length: 50 }, () => client.call('add'));
  expect((await Promise.all([...calls, client.call('count')])).at(-1)).toBe(50);
});

test('cancelled large calls leave nothing half sent behind', async () => {
  const { port, probe } = await startProbe();
  const client = clientOf(port);
  await client.connect();
  const socket = client.unwrap();
  for (let count = 0; count < 80; count++) {
    const calls = [
      client.send('text', 2 * MIB).subscribe(),
      client.send('echo', Buffer.alloc(8 * MIB)).subscribe(),
    ];
    await client.call('echo', 0);
    for (const call of calls) call.unsubscribe();
  }
  expect(await client.call('echo', 'x'.repeat(5 * MIB))).toHaveLength(5 * MIB);
  expect([client.unwrap() === socket, logs, probe.runs.length]).toEqual([true, [], 80]);
});

test.each(['0.3', '0.1'])(
  'clients of %s whose large requests overfill the read budget are all answered',
  async (release) => {
    const { port } = await startHandlers({ put: (file) => file.length });
    const target = release === '0.1' ? await withoutFlowControl(port) : port;
    const file = Buffer.alloc(15 * MIB);
    const clients = Array.from({ length: 24 }, () => clientOf(target));
    // First, since encoding the requests can block this process for longer than a handshake may take.
    await Promise.all(clients.map((client) => client.connect()));
    const sizes = await Promise.all(clients.map((client) => client.call('put', file)));
    expect([sizes, logs]).toEqual([Array(24).fill(file.length), []]);
  },
);

test('requests that stall half sent are refused when others need the memory, and keep their connections', async () => {
  const { port, client } = await startHandlers({ put: (file) => file.length });
  const front = Buffer.concat([
    u32(1),
    Buffer.of(Type.request),
    u32(16 * MIB),
    Buffer.alloc(2 * MIB),
  ]);
  const peers = [];
  for (let count = 0; count < 16; count++) {
    peers.push(await RawPeer.open(port, { features: ['flow'] }));
    peers[count].write(frame(Type.fragment, front, 2), frame(Type.ping, u32(1)));
    await peers[count].next(Type.pong);
  }
  expect(await client.call('put', Buffer.alloc(MIB))).toBe(MIB);
  await peers[0].next(Type.error);
  peers[0].write(frame(Type.fragment, front, 2), request(2, 'put', 'four'));
  await peers[0].next(Type.reply);
  expect(logs).toEqual([]);
});

test('closing waits for a request that is half sent, and for a reply that is', async () => {
  const { app, port } = await startProbe({ gracePeriodMs: 30_000 });
  const peer = await RawPeer.open(port, { features: ['flow'] });
  const body = request(1, 'echo', 'whole').subarray(8);
  const piece = (bytes: Buffer) =>
    frame(
      Type.fragment,
      Buffer.concat([u32(1), Buffer.of(Type.request), u32(body.length), bytes]),
      2,
    );
  peer.write(piece(body.subarray(0, 7)), frame(Type.ping, u32(1)));
  await peer.next(Type.pong);
  const client = clientOf(port);
  await client.connect();
  const reply = client.call('text', 15 * MIB);
  await client.ping();
  const closed = app.close();
  expect((await peer.next(Type.goAway)).body.readUInt32BE(0)).toBe(1);
  peer.write(piece(body.subarray(7)));
  expect([await peer.answer(), (await reply).length]).toMatchObject([{ value: 'whole' }, 15 * MIB]);
  await closed;
});

describe('a caller that stops reading', () => {
  test.each([
    ['a client', 0, true],
    ['a client', 100, true],
    ['a client of release 0.1', 100, false],
  ])(
    '%s, with handlers that take %i ms, holds no more than the limit',
    async (_, ms, hasFlowControl) => {
      const { port } = await spawnProvider({}, ['--expose-gc']);
      const link = await stallable(port);
      const client = clientOf(hasFlowControl ? link.port : await withoutFlowControl(link.port));
      const bystander = clientOf(port);
      const heldMib = async () => (await bystander.call('memory')).arrayBuffers / MIB;
      const before = await heldMib();
      await client.connect();
      link.isStalled = true;
      const calls = Promise.allSettled(
        Array.from({ length: 40 }, () => client.call('text', { length: 8e6, ms })),
      );
      await until(async () => (await heldMib()) > before + 60);
      await sleep(500);
      await until(async () => (await heldMib()) < before + 128 + 10);
      link.resume();
      const failures = (await calls).flatMap((call) =>
        call.status === 'rejected' ? [call.reason] : [],
      );
      // Handlers that answer at once are not started until their replies have room, so none is lost.
      expect(failures.length > 0).toBe(ms > 0);
      expect(
        failures.filter(({ statusCode, outcome }) => statusCode !== 429 || outcome !== 'ran'),
      ).toEqual([]);
    },
  );

  test('is dropped after three heartbeats, even if it goes on sending', async () => {
    const link = await stallable((await startProbe({ heartbeatMs: 400 })).port);
    const client = clientOf(link.port, { heartbeatMs: 10_000 });
    await client.connect();
    link.isStalled = true;
    void client.failure('text', 15 * MIB);
    expect(await until(() => logs[0])).toContain('took none of its replies');
  });

  test('loses the paused Observables that are over the limit, and nothing else', async () => {
    const block = Buffer.alloc(MIB);
    const { client } = await startHandlers({ burst: () => range(0, 50).pipe(map(() => block)) });
    const iterators = [1, 2, 3].map(() => client.stream('burst', 0)[Symbol.asyncIterator]());
    for (const iterator of iterators) await iterator.next();
    expect(await client.collect('burst')).toHaveLength(50);
    await sleep(2500);
    const rests = await Promise.allSettled(
      iterators.map((iterator) => collect({ [Symbol.asyncIterator]: () => iterator })),
    );
    expect(rests.map((rest: any) => rest.value?.length ?? rest.reason.statusCode)).toEqual([
      49, 49, 429,
    ]);
  });
});

test(
  '1 GiB goes each way through a slow reader, in flat memory',
  { timeout: 180_000 },
  async () => {
    const { address } = await spawnProvider({}, ['--expose-gc']);
    const { child, ready } = await startProgram('programs/mover', { address }, ['--expose-gc']);
    await stop(child);
    expect(ready).toMatchObject({ downloaded: 2 ** 30, uploaded: 2 ** 30 });
    expect(Math.max(...Object.values<number>(ready.growth))).toBeLessThan(16 * MIB);
  },
);

describe('with a peer of release 0.1', () => {
  test('large payloads and streams pass, and an upload is refused as not run', async () => {
    const source = new Counter(65_536, 100);
    const { port } = await startHandlers({ echo: (data) => data, get: () => source.values() });
    const client = clientOf(await withoutFlowControl(port));
    expect(await client.call('echo', 'x'.repeat(5 * MIB))).toHaveLength(5 * MIB);
    expect(await collect(client.stream('get', 0))).toHaveLength(100);
    const input = new Counter(1);
    expect([await client.failure('echo', 0, { input: input.values() }), input.made]).toMatchObject([
      { code: 'UNIMPLEMENTED', outcome: 'not-run' },
      0,
    ]);
  });

  test('a client is sent no new kind of frame, and a generator keeps pace with its socket', async () => {
    const source = new Counter(65_536);
    const { port } = await startHandlers({
      text: () => 'x'.repeat(MIB),
      get: () => source.values(),
    });
    const peer = await RawPeer.open(port);
    peer.write(request(1, 'text', 0, { flags: 6 }));
    expect([(await peer.answer()).value.length, peer.frames]).toEqual([MIB, []]);
    peer.socket.pause();
    peer.write(request(2, 'get', Buffer.of(0), { codec: 1 }));
    await until(() => source.made);
    expect(await settled(() => source.made)).toBeLessThan(400);
  });

  test.each(['client', "Nest's client"])(
    'endless generators on a slow link do not stop the provider hearing a %s',
    async (kind) => {
      const source = new Counter(262_144);
      const { port } = await startHandlers(
        {
          get: () => Readable.from(source.values()).map(() => 'x'.repeat(262_144)),
          ping: () => 'pong',
        },
        { acceptNestTcp: true },
      );
      const link = await stallable(port);
      link.isStalled = true;
      const trickle = setInterval(() => (link.resume(), (link.isStalled = true)), 1);
      onTestFinished(() => clearInterval(trickle));
      const client =
        kind === 'client'
          ? clientOf(await withoutFlowControl(link.port))
          : new ClientTCP({ host: HOST, port: link.port });
      onTestFinished(() => client.close());
      for (let count = 0; count < 32; count++) client.send('get', 0).subscribe({ error() {} });
      await until(() => source.made > 64);
      for (let count = 0; count < 2; count++)
        expect(await firstValueFrom(client.send('ping', 0))).toBe('pong');
    },
  );

  test('a stream that is not read fails before it fills the memory', async () => {
    const source = new Counter(MIB);
    const client = clientOf(
      await withoutFlowControl((await startHandlers({ get: () => source.values() })).port),
    );
    const iterator = client.stream('get', 0)[Symbol.asyncIterator]();
    await iterator.next();
    await until(() => source.isEnded);
    expect((await errorOf(collect({ [Symbol.asyncIterator]: () => iterator }))).message).toContain(
      'no flow control',
    );
  });
});
