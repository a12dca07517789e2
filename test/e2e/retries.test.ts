import { MemoryIdempotencyStore } from 'nestwire';
import { RedisIdempotencyStore } from 'nestwire/redis';
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { clientOf, startProbe } from '../support/apps.js';
import { record } from '../support/channels.js';
import { stop } from '../support/processes.js';
import { createLedger, spawnProvider } from '../support/providers.js';
import { RawPeer, relayTo, request } from '../support/raw-peer.js';
import { RedisServer } from '../support/redis-server.js';
import { until } from '../support/waiting.js';

const redis = await RedisServer.start();
afterAll(() => redis.close());

const redisStore = (options = {}) => new RedisIdempotencyStore(redis.connect(), options);
/** Prefers providers in the order of their addresses. */
const inOrder = (addresses: string[]) => ({
  addresses,
  balancer: {
    pick: (providers: any) =>
      addresses
        .map((address) => providers.find((each: any) => each.address === address))
        .find(Boolean),
  },
});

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
    expect(replays).toEqual([{ pattern: 'count', by: 'call-id' }]);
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

test('a full store refuses as not run, and the call moves to a provider with room', async () => {
  const full = await startProbe({
    idempotencyStore: new MemoryIdempotencyStore({ maxBytes: 1024 }),
  });
  const roomy = await startProbe();
  await clientOf(full.port, { retries: 1 }).call('count');
  expect(
    await clientOf(full.port, { retries: 1, connectTimeoutMs: 500 }).failure('count'),
  ).toMatchObject({ code: 'RESOURCE_EXHAUSTED', outcome: 'not-run' });
  await clientOf(undefined, { retries: 1, ...inOrder([full.address, roomy.address]) }).call(
    'count',
  );
  expect([full.probe.runs.length, roomy.probe.runs.length]).toEqual([1, 1]);
});

describe('with two providers', () => {
  async function start(store?: () => RedisIdempotencyStore, options = {}) {
    const [first, second] = [
      await startProbe({ idempotencyStore: store?.() }),
      await startProbe({ idempotencyStore: store?.() }),
    ];
    const relay = await relayTo(first.port);
    const client = clientOf(undefined, {
      retries: 2,
      connectTimeoutMs: 1000,
      ...inOrder([relay.address, second.address]),
      ...options,
    });
    await client.ping();
    const loseReplyAndProvider = () => relay.once('reply', () => (relay.close(), 'cut'));
    return {
      client,
      relay,
      loseReplyAndProvider,
      probe: first.probe,
      runs: () => [first, second].map(({ probe }) => probe.runs.length),
    };
  }

  test('a resend goes back to the memory store that has its record', async () => {
    const { client, relay, runs } = await start();
    relay.once('reply', () => 'cut');
    expect([await client.call('count'), runs()]).toEqual([1, [1, 0]]);
  });

  test('a provider with another store does not run a resend', async () => {
    const { client, loseReplyAndProvider, runs } = await start();
    loseReplyAndProvider();
    expect(await client.failure('count')).toMatchObject({
      outcome: 'unknown',
      message: expect.stringContaining('idempotency store'),
    });
    expect(runs()).toEqual([1, 0]);
  });

  test('any provider runs the resend of a repeatable handler', async () => {
    const { client, loseReplyAndProvider, runs } = await start();
    loseReplyAndProvider();
    await client.call('lookup');
    expect(runs()).toEqual([1, 1]);
  });

  test('after a timeout, the resend of a repeatable handler tries the other provider', async () => {
    const { client, relay, runs } = await start(undefined, { attemptTimeoutMs: 500 });
    relay.tamper = () => undefined;
    await client.call('lookup');
    expect(runs()).toEqual([0, 1]);
  });

  test('a provider on the same Redis replays the outcome', async () => {
    const { client, loseReplyAndProvider, runs } = await start(redisStore);
    loseReplyAndProvider();
    expect([await client.call('count'), runs()]).toEqual([1, [1, 0]]);
  });

  test('after a flush, a resend is not run, and new calls are', async () => {
    const { client, relay, runs } = await start(redisStore);
    relay.once('reply', () => redis.admin.flushall().then(() => 'cut' as const));
    expect(await client.failure('count')).toMatchObject({ outcome: 'unknown' });
    await redis.admin.flushall();
    await client.call('count');
    expect(runs()[0] + runs()[1]).toBe(2);
  });
});

test.each(['SIGKILL', 'SIGSTOP'] as const)(
  'after %s mid-run, the outcome is unknown and no other provider runs it',
  async (signal) => {
    const ledger = createLedger();
    const providers = await Promise.all(
      ['a', 'b'].map((name) =>
        spawnProvider({ name, ledger: ledger.path, store: 'redis', redisPort: redis.port }),
      ),
    );
    const client = clientOf(undefined, {
      retries: 3,
      heartbeatMs: 200,
      ...inOrder(providers.map(({ address }) => address)),
    });
    await client.ping();
    const failure = client.failure('work', { id: 1, ms: 20_000 });
    await until(() => ledger.read().length === 1);
    providers[0].child.kill(signal);
    expect(await failure).toMatchObject({
      outcome: 'unknown',
      message: expect.stringContaining('stopped before it recorded'),
    });
    await stop(providers[0].child);
    expect(ledger.read()).toEqual([['1', 'a']]);
  },
);

test('a provider that thaws does not run the attempt that waited in its socket', async () => {
  const ledger = createLedger();
  const providers = await Promise.all(
    ['a', 'b'].map((name) =>
      spawnProvider({ name, ledger: ledger.path, store: 'redis', redisPort: redis.port }),
    ),
  );
  const client = clientOf(undefined, {
    retries: 3,
    attemptTimeoutMs: 1000,
    ...inOrder(providers.map(({ address }) => address)),
  });
  await client.ping();
  providers[0].child.kill('SIGSTOP');
  expect(await client.call('work', { id: 1 })).toMatchObject({ name: 'b' });
  providers[0].child.kill('SIGCONT');
  await client.call('work', { id: 2 });
  expect(ledger.read().map(([id]) => id)).toEqual(['1', '2']);
});

test.each(['down', 'frozen'])(
  'while Redis is %s, calls that need it fail as not run, others go on, and all recovers',
  async (fault) => {
    const own = await RedisServer.start();
    onTestFinished(() => own.close());
    const { port, probe } = await startProbe({
      idempotencyStore: new RedisIdempotencyStore(own.connect(), { timeoutMs: 400 }),
    });
    const client = clientOf(port, { retries: 2, connectTimeoutMs: 500 });
    const running = client.call('hold', 'before');
    await until(() => probe.runs.length === 1);
    await (fault === 'down' ? own.kill() : own.child.kill('SIGSTOP'));

    probe.gate.open();
    expect(await running).toBe(1);
    expect(await client.failure('count', 'refused')).toMatchObject({
      code: 'UNAVAILABLE',
      outcome: 'not-run',
    });
    await client.call('count', 'no retries', { retries: 0 });
    await client.call('lookup', 'repeatable');

    await (fault === 'down' ? own.launch() : own.child.kill('SIGCONT'));
    await until(() => client.call('count', 'after').catch(() => undefined));
    expect(probe.runs).toEqual(['before', 'no retries', 'repeatable', 'after']);
  },
);

test('a provider that starts while Redis is down serves retries once it is up', async () => {
  const own = await RedisServer.start();
  onTestFinished(() => own.close());
  await own.kill();
  const { port } = await startProbe({
    idempotencyStore: new RedisIdempotencyStore(own.connect(), { timeoutMs: 200 }),
  });
  const client = clientOf(port, { retries: 2, connectTimeoutMs: 20_000 });
  await client.connect();
  await own.launch();
  expect(await client.call('count')).toBe(1);
});
