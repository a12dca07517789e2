import { setTimeout as sleep } from 'node:timers/promises';
import { MemoryIdempotencyStore } from 'nestwire';
import { RedisIdempotencyStore } from 'nestwire/redis';
import { Subject } from 'rxjs';
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { clientOf, startHandlers, startProbe } from '../support/apps.js';
import { record } from '../support/channels.js';
import { RawPeer, relayTo, request } from '../support/raw-peer.js';
import { RedisServer } from '../support/redis-server.js';
import { errorOf, until } from '../support/waiting.js';

const redis = await RedisServer.start();
afterAll(() => redis.close());

const redisStore = (options = {}) => new RedisIdempotencyStore(redis.connect(), options);

describe.each([
  { name: 'memory', store: (options = {}) => new MemoryIdempotencyStore(options) },
  { name: 'Redis', store: redisStore },
])('with the $name store', ({ store }) => {
  async function start(clientOptions = {}, storeOptions = {}) {
    const provider = await startProbe({ idempotencyStore: store(storeOptions) });
    const relay = await relayTo(provider.port);
    const client = clientOf(relay.port, { retries: 2, ...clientOptions });
    await client.connect();
    return { ...provider, relay, client };
  }

  test('a lost reply is replayed', async () => {
    const { client, relay, probe, address } = await start();
    const [retries, replays] = [record('nestwire:retry'), record('nestwire:replay')];
    relay.once('reply', () => 'cut');
    expect([await client.call('count'), probe.runs.length]).toEqual([1, 1]);
    expect(retries).toEqual([
      { pattern: 'count', attempt: 2, reason: 'link-lost', address: relay.address },
    ]);
    expect(replays).toEqual([{ pattern: 'count', handlerPattern: 'count', by: 'call-id' }]);
    expect(relay.address).not.toBe(address);
  });

  test('a lost request runs on its second attempt', async () => {
    const { client, relay, probe } = await start();
    relay.once('request', () => 'cut');
    expect([await client.call('count'), probe.contexts[0].attempt]).toEqual([1, 2]);
  });

  test('a damaged reply is asked for again', async () => {
    const { client, relay } = await start({ checksum: true });
    relay.once('reply', (chunk) => chunk.fill(9, 13, 14));
    expect(await client.call('count')).toBe(1);
  });

  test("a handler's error is replayed, and never retried", async () => {
    const { client, relay, probe } = await start();
    const thrown = { statusCode: 503, message: 'Try later' };
    await client.failure('fail', thrown);
    relay.once('reply', () => 'cut');
    expect(await client.failure('fail', thrown)).toMatchObject({
      code: 'UNAVAILABLE',
      outcome: 'ran',
      details: thrown,
    });
    expect(probe.runs.length).toBe(2);
  });

  test('losing the link does not cancel the run, whose lease is renewed while the resend waits', async () => {
    const { client, relay, probe } = await start({}, { leaseMs: 600 });
    const started = record('nestwire:server:start');
    const reply = client.call('hold');
    await until(() => probe.runs.length === 1);
    relay.cut();
    await until(() => started.length === 2);
    setTimeout(probe.gate.open, 900);
    expect([await reply, probe.runs.length, probe.contexts[0].signal.aborted]).toEqual([
      1,
      1,
      false,
    ]);
  });

  test('an attempt that times out is followed by one that waits for it', async () => {
    const { client, probe } = await start({ attemptTimeoutMs: 100, retries: 8 });
    const started = record('nestwire:server:start');
    const reply = client.call('hold');
    await until(() => started.length >= 3);
    probe.gate.open();
    expect([await reply, probe.runs.length, probe.contexts[0].signal.aborted]).toEqual([
      1,
      1,
      false,
    ]);
  });

  test('when the attempts or the deadline run out, the outcome is unknown and the run is cancelled', async () => {
    const { client, probe } = await start({ attemptTimeoutMs: 100 });
    const retries = record('nestwire:retry');
    expect(await client.failure('endless', [])).toMatchObject({
      code: 'DEADLINE_EXCEEDED',
      outcome: 'unknown',
    });
    expect(retries.length).toBe(2);
    expect(
      (await client.failure('endless', [], { retries: 100, timeoutMs: 500 })).message,
    ).toContain('500 ms (timeoutMs)');
    await until(() => probe.teardowns === 2);
    expect(probe.runs.length).toBe(2);
  });

  test('cancelling a resend cancels the run that it waits for', async () => {
    const { client, relay, probe } = await start({ timeoutMs: Infinity });
    const started = record('nestwire:server:start');
    const subscription = client.send('endless', []).subscribe();
    await until(() => probe.runs.length === 1);
    relay.cut();
    await until(() => started.length === 2);
    expect(probe.teardowns).toBe(0);
    subscription.unsubscribe();
    await until(() => probe.teardowns === 1);
  });

  test('a stream is replayed whole if none of it arrived, and not retried once some has', async () => {
    const { client, relay, probe } = await start();
    relay.once('reply', () => 'cut');
    expect(await client.collect('range', 5)).toEqual([0, 1, 2, 3, 4]);
    const error = await new Promise((resolve) =>
      client.send('endless', [1]).subscribe({ next: () => relay.cut(), error: resolve }),
    );
    expect(error).toMatchObject({ code: 'UNAVAILABLE', outcome: 'ran' });
    await until(() => probe.teardowns === 1);
    expect(probe.runs.length).toBe(2);
  });

  test('a reply too large to store still blocks a second run', async () => {
    const { client, relay, probe } = await start();
    expect(await client.call('text', 2 ** 21)).toHaveLength(2 ** 21);
    relay.once('reply', () => 'cut');
    expect(await client.failure('text', 2 ** 21)).toMatchObject({
      code: 'DATA_LOSS',
      outcome: 'ran',
    });
    expect(probe.runs.length).toBe(2);
  });

  test('an old attempt that arrives late does not run, nor does a changed one', async () => {
    const { port, probe } = await start();
    const peer = await RawPeer.open(port);
    let id = 0;
    const slot = Math.floor(Math.random() * 1e6);
    const attempt = (callId: number, pattern = 'count', data = 'pay', token = 'mine') => {
      peer.write(
        request(++id, pattern, data, {
          retry: { slot, callId, storeId: peer.storeId },
          headers: ['authorization', token],
        }),
      );
      return peer.answer();
    };
    expect([await attempt(1), await attempt(1)]).toMatchObject([{ value: 1 }, { value: 1 }]);
    for (const changed of [
      await attempt(1, 'hold'),
      await attempt(1, 'count', 'other'),
      await attempt(1, 'count', 'pay', 'theirs'),
    ]) {
      expect(changed).toMatchObject({ status: 422 });
    }
    expect([await attempt(2), await attempt(1)]).toMatchObject([
      { value: 2 },
      { message: expect.stringContaining('moved on') },
    ]);
    expect(probe.runs.length).toBe(2);
  });
});

test('with no retries, and for events, nothing is sent twice', async () => {
  const { port, probe } = await startProbe();
  const relay = await relayTo(port);
  const client = clientOf(relay.port, { retries: 2 });
  for (const send of [
    () => client.call('count', 0, { retries: 0 }),
    () => client.tell('note', 0),
  ]) {
    await client.connect();
    relay.once('reply', () => 'cut');
    await expect(send()).rejects.toMatchObject({ outcome: 'unknown' });
  }
  await client.call('echo');
  expect([probe.runs, probe.events]).toEqual([[0], [0]]);
});

test('cancelling during a backoff ends the call', async () => {
  const { port, probe } = await startProbe();
  const relay = await relayTo(port);
  const client = clientOf(relay.port, { retries: 2 });
  const controller = new AbortController();
  await client.connect();
  client.on('close', () => queueMicrotask(() => controller.abort()));
  relay.once('request', () => 'cut');
  expect(await client.failure('count', 'cancelled', { signal: controller.signal })).toMatchObject({
    code: 'CANCELLED',
    outcome: 'unknown',
  });
  await client.call('count', 'next');
  expect(probe.runs).toEqual(['next']);
});

test('a resend that is still queued after ten minutes is never sent', async () => {
  const { port, probe } = await startProbe({ maxConcurrentCalls: 1 });
  const client = clientOf(port, { retries: 2, timeoutMs: Infinity, attemptTimeoutMs: 100 });
  const [retries, started] = [record('nestwire:retry'), record('nestwire:server:start')];
  const reply = client.call('hold');
  await until(() => retries.length === 1);
  // The first attempt still has the provider's one place, so the resend waits behind it.
  await sleep(100);
  const clock = performance.now.bind(performance);
  const moved = vi.spyOn(performance, 'now').mockImplementation(() => clock() + 601_000);
  onTestFinished(() => moved.mockRestore());
  // So long a step also looks like a frozen process, which drops its links.
  expect(await errorOf(Promise.all([reply, sleep(1100).then(() => client.ping())]))).toMatchObject({
    outcome: 'unknown',
    message: expect.stringContaining('ten minutes ago'),
  });
  expect(started).toHaveLength(1);
  probe.gate.open();
});

test('a stream that loses its link before its first value fails, though it has no deadline', async () => {
  const changes = new Subject<number>();
  const relay = await relayTo((await startHandlers({ watch: () => changes })).port);
  const started = record('nestwire:server:start');
  const failure = clientOf(relay.port, { retries: 2, timeoutMs: Infinity }).failure('watch');
  await until(() => changes.observed);
  relay.cut();
  await until(() => started.length === 2);
  changes.next(1);
  expect([await failure, changes.observed]).toMatchObject([{ code: 'UNAVAILABLE' }, false]);
});

test('the budget limits the retries after a mass failure', async () => {
  const { port, probe } = await startProbe();
  const relay = await relayTo(port);
  const client = clientOf(relay.port, { retries: 2 });
  const results = Promise.allSettled(Array.from({ length: 1000 }, () => client.call('hold')));
  await until(() => probe.runs.length === 1000);
  relay.cut();
  probe.gate.open();
  const reasons = (await results).flatMap((result) =>
    result.status === 'rejected' ? [result.reason] : [],
  );
  expect(reasons.length).toBe(1000 - 200 - 100);
  expect(reasons[0]).toMatchObject({
    outcome: 'unknown',
    message: expect.stringContaining('retry budget'),
  });
});

test('calls do not fail over a clock step', async () => {
  const client = clientOf((await startProbe()).port, { retries: 2 });
  await client.call('count');
  const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() - 3_600_000);
  onTestFinished(() => clock.mockRestore());
  expect(await client.call('count')).toBe(2);
});
