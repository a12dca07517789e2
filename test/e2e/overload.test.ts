// The policies themselves are tested on a virtual clock, beside their source. This is their wiring.
import { setTimeout as sleep } from 'node:timers/promises';
import { EventPattern } from '@nestjs/microservices';
import { Idempotent, MaxConcurrentCalls, MemoryIdempotencyStore, WireError } from 'nestwire';
import { RedisIdempotencyStore } from 'nestwire/redis';
import { NEVER } from 'rxjs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { LoadShedder } from '../../packages/core/index.js';
import { clientOf, controllerOf, startHandlers, startProvider } from '../support/apps.js';
import { record } from '../support/channels.js';
import { relayTo } from '../support/raw-peer.js';
import { RedisServer } from '../support/redis-server.js';
import { gate, repeat, until } from '../support/waiting.js';

const key = { idempotencyKey: 'k' };
const REFUSED = { code: 'RESOURCE_EXHAUSTED', outcome: 'not-run' };

describe('shedLoad', () => {
  function overload() {
    const refuses = vi.spyOn(LoadShedder.prototype, 'refuses').mockReturnValue(true);
    onTestFinished(() => refuses.mockRestore());
    return refuses;
  }

  test('refuses calls behind a queue that does not move, for that pattern alone, and runs none of them', async () => {
    const stuck = gate();
    const ran = new Set<number>();
    const { client } = await startHandlers(
      { query: (id) => (ran.add(id), id < 20 ? sleep(10) : stuck.opened), other: () => 'ok' },
      { shedLoad: true },
      { timeoutMs: 1000, busyWaitMs: 0 },
    );
    const refusals = record('nestwire:refusal');
    await repeat(20, 1, (id) => client.call('query', id));
    let [id, refused] = [20, -1];
    await until(() => {
      const own = id++;
      void client.failure('query', own).then(
        ({ outcome }) => outcome === 'not-run' && (refused = own),
        () => undefined,
      );
      return refused > 0;
    });
    expect(await client.call('other')).toBe('ok');
    expect([ran.has(refused), refusals[0]]).toEqual([
      false,
      { pattern: 'query', handlerPattern: 'query', reason: 'overload' },
    ]);
    stuck.open();
  });

  test('finds the queue of a handler that stops at its deadline', async () => {
    const { client } = await startHandlers(
      { query: () => NEVER },
      { shedLoad: true },
      { timeoutMs: 300, busyWaitMs: 0 },
    );
    const refusals = record('nestwire:refusal');
    await until(() => {
      for (let call = 0; call < 15; call++) void client.failure('query');
      return refusals.length > 0;
    });
    expect(refusals[0].reason).toBe('overload');
  });

  test('learns from the results and errors of the handler, and from no other end of a call', async () => {
    const [finish, withdraw] = (['finish', 'withdraw'] as const).map((method) => {
      const spy = vi.spyOn(LoadShedder.prototype, method);
      onTestFinished(() => spy.mockRestore());
      return spy;
    });
    const [building, report] = [gate(), gate()];
    const { client } = await startHandlers(
      {
        pay: [Idempotent(), () => 'paid'],
        missing: () => Promise.reject(new WireError({ statusCode: 404, message: 'No' })),
        watch: () => NEVER,
        relay: () => Promise.reject(new WireError({ code: 'DEADLINE_EXCEEDED', message: 'Late' })),
        report: [Idempotent(), MaxConcurrentCalls(1), () => (building.open(), report.opened)],
      },
      { shedLoad: true },
      { busyWaitMs: 0 },
    );
    await client.call('pay', 0, key);
    await client.failure('missing');
    await client.call('pay', 0, { timeoutMs: Infinity });
    expect(finish.mock.calls.map((args) => args[2])).toEqual([true, false]);

    await client.call('pay', 0, key);
    await client.failure('relay');
    const running = client.call('report');
    await building.opened;
    await client.failure('report', 0, key);
    const started = record('nestwire:server:start');
    const watching = client.send('watch', 0).subscribe();
    await until(() => started.length);
    watching.unsubscribe();
    await until(() => withdraw.mock.calls.length === 4);
    expect(finish).toHaveBeenCalledTimes(2);
    report.open();
    await running;
  });

  test('starts a cheap call ahead of the backlog of a heavy pattern', async () => {
    let rendered = 0;
    const render = () => {
      for (const endAt = performance.now() + 5; performance.now() < endAt;);
      return ++rendered;
    };
    const { client } = await startHandlers({ render, lookup: () => rendered }, { shedLoad: true });
    await client.call('render');
    await client.call('lookup');
    const renders = Array.from({ length: 60 }, () => client.call('render'));
    expect(await client.call('lookup')).toBeLessThan(40);
    await Promise.all(renders);
  });

  test.each([0, 2])(
    'still replays a key, and leaves a new one free (retries: %s)',
    async (retries) => {
      let runs = 0;
      const { client } = await startHandlers(
        { pay: [Idempotent({ ttlMs: 60_000 }), () => ++runs] },
        { shedLoad: true },
        { retries, busyWaitMs: 0 },
      );
      await client.call('pay', 0, key);
      const refuses = overload();
      expect(await client.call('pay', 0, key)).toBe(1);
      expect(await client.failure('pay', 0, { idempotencyKey: 'new' })).toMatchObject(REFUSED);
      refuses.mockRestore();
      expect(await client.call('pay', 0, { idempotencyKey: 'new' })).toBe(2);
    },
  );

  test("lets in a keyed call to an event's handlers, if one of them would run all the same", async () => {
    const [book, mail] = [vi.fn(), vi.fn()];
    const controllers = [
      controllerOf({ paid: [Idempotent({ key: (id) => id }), book] }, EventPattern),
      controllerOf({ paid: mail }, EventPattern),
    ];
    const client = clientOf((await startProvider({ controllers }, { shedLoad: true })).port);
    overload();
    await client.call('paid', 5);
    expect([book.mock.calls.length, mail.mock.calls.length]).toEqual([1, 1]);
  });

  test('sheds no event, and keeps those of all patterns in order while it paces them', async () => {
    const seen: number[] = [];
    const note = (id: number) => seen.push(id);
    const controllers = [controllerOf({ paid: note, shipped: (id) => note(id) }, EventPattern)];
    const client = clientOf((await startProvider({ controllers }, { shedLoad: true })).port);
    const started = record('nestwire:server:start');
    overload();
    const ids = Array.from({ length: 2000 }, (_, id) => id);
    await Promise.all(ids.map((id) => client.tell(id % 7 ? 'paid' : 'shipped', id)));
    expect(await until(() => seen.length === ids.length && seen)).toEqual(ids);
    expect(started.some(({ queuedMs }) => queuedMs! > 0)).toBe(true);
  });

  test('ejects nobody', async () => {
    const providers = await Promise.all(
      [1, 2].map(() => startHandlers({ work: () => 0 }, { shedLoad: true })),
    );
    const client = clientOf(undefined, {
      addresses: providers.map(({ address }) => address),
      busyWaitMs: 0,
    });
    const ejections = record('nestwire:ejection');
    overload();
    await repeat(20, 1, () => client.failure('work'));
    expect(ejections).toEqual([]);
  });
});

describe('a fleet that is full', () => {
  async function fill(size: number) {
    const room = gate();
    const providers = await Promise.all(
      Array.from({ length: size }, async () => {
        const held = gate();
        const provider = await startHandlers(
          { hold: () => (held.open(), room.opened), work: () => 'ok' },
          { maxConcurrentCalls: 1 },
        );
        void provider.client.call('hold').catch(() => undefined);
        await held.opened;
        return provider;
      }),
    );
    onTestFinished(() => room.open());
    return {
      room,
      addresses: providers.map(({ address }) => address),
      refusals: record('nestwire:refusal'),
    };
  }

  test('is sent each call once for each provider, with busyWaitMs: 0', async () => {
    const { addresses, refusals } = await fill(5);
    const client = clientOf(undefined, { addresses, busyWaitMs: 0 });
    await client.ping();
    for (const _ of [1, 2]) expect(await client.failure('work')).toMatchObject(REFUSED);
    expect(refusals.map(({ reason }) => reason)).toEqual(Array(10).fill('capacity'));
  });

  test('is named in the error of a call whose deadline passes while it waits', async () => {
    const client = clientOf(undefined, { addresses: (await fill(1)).addresses });
    await client.ping();
    const timedOut = async () => (await client.failure('work', 0, { timeoutMs: 300 })).message;
    const named = await until(async () => /timeoutMs.*refused.*/.exec(await timedOut()));
    expect(named[0]).toContain('maxConcurrentCalls');
  });

  test.each([3, 8])('of %s is not flooded by default', async (size) => {
    const { addresses, refusals } = await fill(size);
    const client = clientOf(undefined, { addresses });
    await client.ping();
    await repeat(300, 300, (index) => sleep(3 * index).then(() => client.failure('work')));
    expect(refusals.length / 300).toBeLessThan(5);
  });

  test('serves every waiting call once it has room, though the budget was spent', async () => {
    const { addresses, refusals, room } = await fill(2);
    const client = clientOf(undefined, { addresses, busyWaitMs: 20_000 });
    const replies = Promise.all(Array.from({ length: 300 }, () => client.call('work')));
    await until(() => refusals.length > 680);
    room.open();
    expect(await replies).toEqual(Array(300).fill('ok'));
  });
});

test("'least-latency' leaves a provider that fails, and not one that declines", async () => {
  const taken = [0, 0];
  const providers = await Promise.all(
    [500, 404].map((statusCode, index) =>
      startHandlers({
        work: () => (taken[index]++, Promise.reject(new WireError({ statusCode, message: 'No' }))),
      }),
    ),
  );
  const client = clientOf(undefined, {
    addresses: providers.map(({ address }) => address),
    balancer: 'least-latency',
  });
  await client.ping();
  await repeat(300, 1, () => client.failure('work'));
  expect(taken[0]).toBeLessThan(30);
});

describe('with a retryStore in memory, and keys on Redis', () => {
  async function start() {
    const redis = await RedisServer.start();
    onTestFinished(() => redis.close());
    const [work, runs] = [gate(), [] as string[]];
    const handler = (name: string) => () => (runs.push(name), work.opened.then(() => name));
    const providers = await Promise.all(
      [1, 2].map(() =>
        startHandlers(
          { plain: handler('plain'), keyed: [Idempotent(), handler('keyed')] },
          {
            idempotencyStore: new RedisIdempotencyStore(redis.connect(), { timeoutMs: 500 }),
            retryStore: new MemoryIdempotencyStore(),
          },
        ),
      ),
    );
    const relay = await relayTo(providers[0].port);
    return { redis, work, runs, providers, relay, client: clientOf(relay.port, { retries: 2 }) };
  }

  test('a call with no key is resent, and runs once, while Redis is down; and nobody is ejected', async () => {
    const { redis, work, runs, relay, client, providers } = await start();
    await redis.kill();
    const reply = client.call('plain');
    await until(() => runs.length);
    relay.cut();
    work.open();
    expect([await reply, runs]).toEqual(['plain', ['plain']]);
    const ejections = record('nestwire:ejection');
    const both = clientOf(undefined, {
      addresses: providers.map(({ address }) => address),
      retries: 2,
      busyWaitMs: 0,
    });
    await repeat(20, 4, async () =>
      expect(await both.failure('keyed', 0, key)).toMatchObject({
        code: 'UNAVAILABLE',
        outcome: 'not-run',
      }),
    );
    expect(ejections).toEqual([]);
  });

  test.each([
    ['replays a key', false, 'keyed'],
    ['does not run a key that Redis has lost', true, 'unknown'],
  ])('another provider %s', async (_, isFlushed, told) => {
    const { redis, work, runs, relay, client, providers } = await start();
    const reply = client.call('keyed', 0, key).catch(({ outcome }) => outcome);
    await until(() => runs.length);
    if (isFlushed) await redis.admin.flushall();
    relay.targetPort = providers[1].port;
    relay.cut();
    work.open();
    expect([await reply, runs]).toEqual([told, ['keyed']]);
  });
});

test('a store that is down refuses calls with retries, and ejects nobody', async () => {
  const idempotencyStore = new MemoryIdempotencyStore();
  idempotencyStore.claim = () => JSON.parse('{');
  const providers = await Promise.all(
    [1, 2].map(() => startHandlers({ work: () => 0 }, { idempotencyStore })),
  );
  const client = clientOf(undefined, {
    addresses: providers.map(({ address }) => address),
    retries: 1,
    busyWaitMs: 0,
  });
  const [ejections, refusals] = [record('nestwire:ejection'), record('nestwire:refusal')];
  await repeat(20, 1, () => client.failure('work'));
  expect([ejections, new Set(refusals.map(({ reason }) => reason))]).toEqual([
    [],
    new Set(['store']),
  ]);
});
