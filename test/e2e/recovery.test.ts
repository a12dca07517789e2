// What becomes of a key whose provider died, or whose store failed, part of the way through a call.
import { randomUUID } from 'node:crypto';
import { EventPattern, RpcException } from '@nestjs/microservices';
import { Idempotent, MemoryIdempotencyStore, type WireContext } from 'nestwire';
import { MemorySessionStore, TokenService, WireAuthModule } from 'nestwire/auth';
import { RedisIdempotencyStore } from 'nestwire/redis';
import { defer } from 'rxjs';
import { afterAll, describe, expect, test } from 'vitest';
import { clientOf, controllerOf, logs, startHandlers, startProvider } from '../support/apps.js';
import { record } from '../support/channels.js';
import { relayTo } from '../support/raw-peer.js';
import { RedisServer } from '../support/redis-server.js';
import { SECRET } from '../support/tokens.js';
import { errorOf, gate, until } from '../support/waiting.js';

const redis = await RedisServer.start();
afterAll(() => redis.close());

const key = { idempotencyKey: 'k' };
const Recovers = () => Idempotent({ onAbandoned: 'run' });

/** The same store, as a provider sees it that can be cut off from it, or has only some of its methods. */
function viewOf(
  store: any,
  methods = ['identity', 'claim', 'takeOver', 'renew', 'complete', 'release'],
) {
  const view: any = { leaseMs: store.leaseMs, failing: [] };
  for (const name of methods) {
    view[name] = async (...args: unknown[]) => {
      if (view.failing.includes(name)) throw new Error('It is cut off.');
      return store[name](...args);
    };
  }
  return view;
}

describe.each([
  { name: 'memory', create: () => new MemoryIdempotencyStore({ leaseMs: 300 }) },
  {
    name: 'Redis',
    create: () =>
      new RedisIdempotencyStore(redis.connect(), { leaseMs: 300, prefix: randomUUID() }),
  },
])('with the $name store', ({ create }) => {
  /** The first provider hangs in its handler and renews no lease, as if it had died. */
  async function start(onRecovery: (context: WireContext) => unknown = () => 'recovered') {
    const store = create();
    const seen: { key?: string; isRecovery: boolean }[] = [];
    const note = ({ idempotencyKey, isRecovery }: WireContext) =>
      seen.push({ key: idempotencyKey, isRecovery });
    const thaw = gate<string>();
    const dead = await startHandlers(
      { pay: [Recovers(), (_, context) => (note(context), thaw.opened)] },
      { idempotencyStore: Object.assign(viewOf(store), { failing: ['renew'] }) },
    );
    const alive = await startHandlers(
      { pay: [Recovers(), (_, context) => (note(context), onRecovery(context))] },
      { idempotencyStore: viewOf(store) },
    );
    return { dead, alive, seen, thaw };
  }

  test("one duplicate takes an abandoned key over, and the stale owner's write changes nothing", async () => {
    const { dead, alive, seen, thaw } = await start();
    const stale = dead.client.call('pay', 0, key);
    await until(() => seen.length === 1);
    const replies = await Promise.all(
      Array.from({ length: 10 }, () => alive.client.call('pay', 0, key)),
    );
    expect(new Set(replies)).toEqual(new Set(['recovered']));
    expect(seen).toEqual([
      { key: expect.stringMatching(/^[\w-]{43}$/), isRecovery: false },
      { key: seen[0].key, isRecovery: true },
    ]);
    thaw.open('stale');
    await stale;
    expect(await dead.client.call('pay', 0, key)).toBe('recovered');
    expect(await alive.client.failure('pay', 1, key)).toMatchObject({ statusCode: 422 });
  });

  test('a recovery that frees the key leaves the next run a recovery too', async () => {
    const { dead, alive, seen } = await start((context) => {
      context.releaseIdempotencyKey();
      throw new RpcException('The database is down');
    });
    void dead.client.failure('pay', 0, key);
    await until(() => seen.length === 1);
    for (let count = 0; count < 2; count++) await alive.client.failure('pay', 0, key);
    expect(seen.map(({ isRecovery }) => isRecovery)).toEqual([false, true, true]);
  });

  test.each([
    [key, 'recovered', 2],
    [{}, 'unknown', 1],
  ])('a resend recovers by itself, but only under a key (%j)', async (options, told, runs) => {
    const { dead, alive, seen } = await start();
    const relay = await relayTo(dead.port);
    const reply = clientOf(relay.port, { retries: 2 }).call('pay', 0, options);
    await until(() => seen.length === 1);
    relay.targetPort = alive.port;
    relay.cut();
    expect([await reply.catch((error) => error.outcome), seen.length]).toEqual([told, runs]);
  });

  test.each(['complete', 'release'])(
    'a failed %s is repeated until another provider can see it',
    async (method) => {
      const store = create();
      const flaky = Object.assign(viewOf(store), { failing: [method] });
      let runs = 0;
      const pay = (_: unknown, context: WireContext) => {
        if (method === 'release') context.releaseIdempotencyKey();
        throw new RpcException(`Run ${++runs}`);
      };
      const first = await startHandlers(
        { pay: [Idempotent(), pay] },
        { idempotencyStore: flaky, gracePeriodMs: 20_000 },
      );
      const { client } = await startHandlers(
        { pay: [Idempotent(), pay] },
        { idempotencyStore: store },
      );
      await first.client.failure('pay', 0, key);
      expect(await client.failure('pay', 0, key)).toMatchObject({ outcome: 'unknown' });
      // Closing waits for the write.
      const closed = first.app.close();
      setTimeout(() => (flaky.failing = []), 100);
      await closed;
      expect((await client.failure('pay', 0, key)).message).toBe(
        method === 'release' ? 'Run 2' : 'Run 1',
      );
    },
  );
});

test('a write that never lands is reported', async () => {
  const idempotencyStore = Object.assign(viewOf(new MemoryIdempotencyStore()), {
    failing: ['complete'],
  });
  const { client, app } = await startHandlers(
    { brief: [Idempotent({ ttlMs: 50 }), () => 0], pay: [Idempotent(), () => 0] },
    { idempotencyStore },
  );
  await client.call('brief', 0, key);
  await until(() => logs.some((line) => line.includes('failing for too long')));
  await client.call('pay', 0, key);
  await app.close();
  expect(logs.at(-1)).toContain('Gave up on 1 of the writes');
});

test('a store without takeOver keeps working, and start-up says that it cannot recover', async () => {
  const store = new MemoryIdempotencyStore({ leaseMs: 50 });
  const idempotencyStore = viewOf(store, ['identity', 'claim', 'renew', 'complete', 'release']);
  idempotencyStore.renew = () => undefined;
  const work = gate<string>();
  const { client } = await startHandlers(
    { pay: [Recovers(), () => work.opened] },
    { idempotencyStore },
  );
  expect(logs).toEqual([expect.stringMatching(/^"pay".*takeOver/)]);
  const first = client.call('pay', 0, key);
  expect(await client.failure('pay', 0, key)).toMatchObject({ outcome: 'unknown' });
  work.open('paid');
  expect([await first, await client.call('pay', 0, key)]).toEqual(['paid', 'paid']);
});

test('context.idempotencyKey differs by key, scope and handler, and is undefined with no key', async () => {
  const { client } = await startHandlers({
    pay: [Idempotent({ scope: (tenant) => tenant }), (_, context) => context.idempotencyKey],
  });
  const keys = [
    await client.call('pay', 'a', key),
    await client.call('pay', 'b', key),
    await client.call('pay', 'a', { idempotencyKey: 'other' }),
  ];
  const note = (_: unknown, context: WireContext) =>
    defer(async () => keys.push(context.idempotencyKey));
  const controllers = ['Mail', 'Ship'].map((value) =>
    Object.defineProperty(controllerOf({ paid: [Idempotent(), note] }, EventPattern), 'name', {
      value,
    }),
  );
  await clientOf((await startProvider({ controllers })).port).tell('paid', 0, key);
  await until(() => keys.length === 5);
  expect(new Set(keys.filter(Boolean)).size).toBe(5);
  expect(await client.call('pay', 'a')).toBeUndefined();
  expect(() => Idempotent({ onAbandoned: 'retry' as never })).toThrow("must be 'fail' or 'run'");
});

describe('an acknowledged event', () => {
  async function start(options = {}, imports: any[] = []) {
    const runs: unknown[] = [];
    const handlers = controllerOf(
      { paid: [Idempotent({ key: (id) => id }), (id) => runs.push(id)] },
      EventPattern,
    );
    const controllers = [handlers, controllerOf({ ping: () => 'ok' })];
    const { app, port } = await startProvider({ controllers, imports }, options);
    return { app, runs, port, client: clientOf(port, { connectTimeoutMs: 500 }) };
  }

  test('runs once after a Redis stall, although its first claim lands late', async () => {
    const idempotencyStore = new RedisIdempotencyStore(redis.connect(), { timeoutMs: 200 });
    const { client, runs } = await start({ idempotencyStore });
    const ended = record('nestwire:server:end');
    await client.tell('paid', 'warm').then(() => until(() => ended.length === 1));
    redis.child.kill('SIGSTOP');
    for (const id of [1, 2, 1]) await client.tell('paid', id);
    await until(() => logs.some((line) => line.includes('did not answer'))).finally(() =>
      redis.child.kill('SIGCONT'),
    );
    await until(() => ended.length === 4);
    expect(runs.map(String).toSorted()).toEqual(['1', '2', 'warm']);
  });

  test('runs after an outage of the session store', async () => {
    const sessions = viewOf(new MemorySessionStore(), [
      'create',
      'touch',
      'rotate',
      'end',
      'endAll',
    ]);
    const { app, client, runs } = await start({}, [
      WireAuthModule.forRoot({ secret: SECRET, sessions }),
    ]);
    const { accessToken } = await app.get(TokenService).issue({ sub: 'u' });
    sessions.failing = ['touch'];
    await client.tell('paid', 1, { headers: { authorization: `Bearer ${accessToken}` } });
    await until(() => logs.length > 1);
    sessions.failing = [];
    expect(await until(() => runs[0])).toBe(1);
  });

  describe('whose provider shuts down during the outage', () => {
    const failingStore = () => ({
      idempotencyStore: Object.assign(viewOf(new MemoryIdempotencyStore()), { failing: ['claim'] }),
    });
    async function clientPreferring(first: { port: number }, second: { port: number }) {
      const addresses = [first, second].map(({ port }) => `127.0.0.1:${port}`);
      const client = clientOf(undefined, { addresses, balancer: { pick: (all) => all[0] } });
      await client.ping();
      return client;
    }

    test('is handed back, and runs on another provider', async () => {
      const [stalled, healthy] = [await start(failingStore()), await start()];
      const client = await clientPreferring(stalled, healthy);
      for (const id of [1, 2, 3]) await client.tell('paid', id);
      await stalled.app.close();
      await until(() => healthy.runs.length === 3);
      expect([stalled.runs, healthy.runs]).toEqual([[], [1, 2, 3]]);
    });

    test('is handed back from its guard, and does not also run there when the store answers late', async () => {
      const sessions = new MemorySessionStore();
      const late = gate();
      let touches = 0;
      const slow = Object.assign(viewOf(sessions, ['create', 'rotate', 'end', 'endAll']), {
        async touch(...args: any[]) {
          if (++touches === 1) throw new Error('It is cut off.');
          return late.opened.then(() => (sessions as any).touch(...args));
        },
      });
      const runs: string[] = [];
      const serve = (name: string, store: any) =>
        startProvider({
          controllers: [controllerOf({ paid: () => runs.push(name) }, EventPattern)],
          imports: [WireAuthModule.forRoot({ secret: SECRET, sessions: store })],
        });
      const [stalled, healthy] = [await serve('stalled', slow), await serve('healthy', sessions)];
      const { accessToken } = await healthy.app.get(TokenService).issue({ sub: 'u' });
      const client = await clientPreferring(stalled, healthy);
      const ended = record('nestwire:server:end');
      await client.tell('paid', 1, { headers: { authorization: `Bearer ${accessToken}` } });
      await until(() => touches === 2);
      await stalled.app.close();
      late.open();
      await until(() => ended.length === 2);
      expect(runs).toEqual(['healthy']);
    });

    test.each([100, 5000])(
      'is not blocked there by its claim in a frozen Redis, with a store timeout of %i ms',
      async (timeoutMs) => {
        const [prefix, connection] = [randomUUID(), redis.connect()];
        const storeOn = (each: typeof connection) => ({
          idempotencyStore: new RedisIdempotencyStore(each, { prefix, timeoutMs, leaseMs: 300 }),
        });
        const [stalled, next] = [
          await start(storeOn(connection)),
          await start(storeOn(redis.connect())),
        ];
        const client = await clientPreferring(stalled, next);
        await redis.admin.script('FLUSH');
        await client.tell('paid', 0).then(() => until(() => stalled.runs.length === 1));
        redis.child.kill('SIGSTOP');
        try {
          await client.tell('paid', 1);
          await stalled.app.close();
          connection.disconnect();
        } finally {
          redis.child.kill('SIGCONT');
        }
        await until(() => next.runs.length > 0);
        expect([stalled.runs, next.runs]).toEqual([[0], [1]]);
      },
    );

    test("is reported in its sender's log if no other provider takes it", async () => {
      const { app, client } = await start(failingStore());
      await client.tell('paid', 1);
      await app.close();
      expect(await until(() => logs.find((line) => line.includes('not delivered')))).toContain(
        '"paid" failed',
      );
    });

    test('is not handed back once one of its handlers has run', async () => {
      const runs: unknown[] = [];
      const controllers = [
        controllerOf({ paid: [Idempotent({ key: (id) => id }), () => undefined] }, EventPattern),
        controllerOf({ paid: (id) => runs.push(id) }, EventPattern),
      ];
      const stalled = await startProvider({ controllers }, failingStore());
      const healthy = await startProvider({ controllers });
      const client = await clientPreferring(stalled, healthy);
      await client.tell('paid', 1);
      await stalled.app.close();
      await client.tell('paid', 2);
      await until(() => runs.includes(2));
      expect(runs).toEqual([1, 2]);
    });
  });

  test('is not one of so many waiting that other calls have no room: those are refused instead', async () => {
    const idempotencyStore = Object.assign(viewOf(new MemoryIdempotencyStore()), {
      failing: ['claim'],
    });
    const { client, runs } = await start({ idempotencyStore, maxConcurrentCalls: 4 });
    for (const id of [1, 2]) await client.tell('paid', id).then(() => client.ping());
    expect(await errorOf(client.tell('paid', 3))).toMatchObject({ outcome: 'not-run' });
    expect(await client.call('ping')).toBe('ok');
    idempotencyStore.failing = [];
    await until(() => runs.length === 2);
    expect(runs).not.toContain(3);
  });
});
