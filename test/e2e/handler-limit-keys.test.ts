// @MaxConcurrentCalls beside idempotency keys and retries.
import { UseGuards, UseInterceptors } from '@nestjs/common';
import { EventPattern } from '@nestjs/microservices';
import Sqlite from 'libsql';
import { type Claim, Idempotent, MaxConcurrentCalls, MemoryIdempotencyStore } from 'nestwire';
import { KeyTable } from 'nestwire/sql';
import { retry } from 'rxjs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { clientOf, controllerOf, logs, startHandlers, startProvider } from '../support/apps.js';
import { record } from '../support/channels.js';
import { heldWork } from '../support/held-work.js';
import { gate, until } from '../support/waiting.js';

const REFUSED = { code: 'RESOURCE_EXHAUSTED', outcome: 'not-run' };
const NO_WAIT = { busyWaitMs: 0 };
const key = (idempotencyKey: string) => ({ idempotencyKey });

/** It answers later, as Redis does, and counts what happens. */
class WatchedStore extends MemoryIdempotencyStore {
  polls = 0;
  releases = 0;

  override claim(claim: Claim): any {
    const result = super.claim(claim);
    if (result.state === 'running') this.polls++;
    return Promise.resolve(result);
  }

  override release(claim: Claim): any {
    return Promise.resolve().then(() => {
      super.release(claim);
      this.releases++;
    });
  }
}

const passThrough = UseInterceptors({ intercept: (_, next) => next.handle() });
const retrying = UseInterceptors({ intercept: (_, next) => next.handle().pipe(retry(1)) });

describe.each([
  ['inside the limit', () => [MaxConcurrentCalls(2), Idempotent()], {}],
  ['outside the limit', () => [Idempotent(), MaxConcurrentCalls(2)], { retries: 1 }],
  ['inside an interceptor', () => [passThrough, Idempotent(), MaxConcurrentCalls(2)], {}],
  [
    'claimed late, inside a retry',
    () => [retrying, Idempotent(), MaxConcurrentCalls(2)],
    { headers: { authorization: 'Bearer no-user' }, retries: 1 },
  ],
])('a key %s', (_, decorators, options) => {
  test.each([MemoryIdempotencyStore, WatchedStore])(
    'is replayed and waited for with no place, and stays free if it is refused (%#)',
    async (Store) => {
      const work = heldWork();
      const { client } = await startHandlers(
        { pay: [...decorators(), work.handler] as any },
        { idempotencyStore: new Store() },
        { ...NO_WAIT, ...options },
      );
      const pay = (name: string) => client.call('pay', name, key(name));
      const done = pay('done');
      await work.whenStarted('done');
      work.end('done');
      await done;
      const calls = [pay('a'), pay('a'), pay('a'), pay('b'), pay('b')];
      await until(() => work.started.length === 3);
      expect(await pay('done')).toBe('done');
      expect(await client.failure('pay', 'c', key('c'))).toMatchObject(REFUSED);
      expect(await client.failure('pay', 'no key')).toMatchObject(REFUSED);
      work.endAll();
      expect((await Promise.all(calls)).join('')).toBe('aaabb');
      expect(await client.call('pay', 'other payload', key('c'))).toBe('other payload');
      expect(work.started).toEqual(['done', 'a', 'b', 'other payload']);
    },
  );
});

test('a call whose key function finds none needs a place', async () => {
  const work = heldWork();
  const keyed = Idempotent({ key: () => undefined });
  const handlers = { pay: [passThrough, keyed, MaxConcurrentCalls(1), work.handler] } as any;
  const { client } = await startHandlers(handlers, {}, { ...NO_WAIT, retries: 1 });
  const first = client.call('pay', 'a');
  expect(await client.failure('pay', 'b')).toMatchObject(REFUSED);
  work.endAll();
  expect(await first).toBe('a');
});

test('a duplicate that takes over a freed key needs a place', async () => {
  const idempotencyStore = new WatchedStore();
  const [work, failing] = [heldWork(), heldWork()];
  const start = (handler: any) =>
    startHandlers(
      { pay: [MaxConcurrentCalls(1), Idempotent({ onError: 'release' }), handler] },
      { idempotencyStore },
      NO_WAIT,
    );
  const one = await start((data: string) => failing.handler(data).then(() => Promise.reject()));
  const other = await start(work.handler);
  const calls = [one.client.failure('pay', 'a', key('a')), other.client.call('pay', 'b')];
  await Promise.all([failing.whenStarted('a'), work.whenStarted('b')]);
  const duplicate = other.client.failure('pay', 'a', key('a'));
  await until(() => idempotencyStore.polls);
  failing.endAll();
  expect(await duplicate).toMatchObject(REFUSED);
  work.endAll();
  await Promise.all(calls);
  expect(await other.client.call('pay', 'a', key('a'))).toBe('a');
});

describe('a call with retries', () => {
  test('that is refused with its record claimed runs on another provider of the store', async () => {
    const idempotencyStore = new WatchedStore();
    const [work, spare] = [heldWork(), heldWork()];
    const { open, opened } = gate<boolean>();
    let guarded = 0;
    const guard = UseGuards({ canActivate: () => (++guarded === 2 && open(true)) || opened });
    const one = await startHandlers(
      { pay: [guard, MaxConcurrentCalls(1), work.handler] },
      { idempotencyStore },
    );
    const other = await startHandlers({ pay: spare.handler }, { idempotencyStore });
    const client = clientOf(undefined, {
      addresses: [one.address, other.address],
      retries: 1,
      balancer: { pick: (all) => all.find(({ address }) => address === one.address) ?? all[0] },
    });
    await client.ping();
    spare.endAll();
    const first = client.call('pay', 'a');
    expect(await client.call('pay', 'b')).toBe('b');
    expect([work.started, spare.started]).toEqual([['a'], ['b']]);
    work.endAll();
    await first;
  });

  test('is resent to a full handler, and waits for its own first attempt', async () => {
    const idempotencyStore = new WatchedStore();
    const refusals = record('nestwire:refusal');
    const work = heldWork();
    const { client } = await startHandlers(
      { pay: [MaxConcurrentCalls(1), work.handler] },
      { idempotencyStore },
    );
    const call = client.call('pay', 'a', { retries: 100, attemptTimeoutMs: 100 });
    await until(() => idempotencyStore.polls);
    work.endAll();
    expect([await call, work.started, refusals]).toEqual(['a', ['a'], []]);
  });
});

describe('a keyed event', () => {
  async function start(idempotencyStore: WatchedStore) {
    const work = heldWork();
    const handlers = { paid: [MaxConcurrentCalls(1), Idempotent(), work.handler] } as any;
    const controllers = [controllerOf(handlers, EventPattern)];
    const client = clientOf((await startProvider({ controllers }, { idempotencyStore })).port);
    return { work, client, tell: (name: string) => client.tell('paid', name, key(name)) };
  }

  test('waits in order, and its duplicates run nothing', async () => {
    const replays = record('nestwire:replay');
    const { work, tell } = await start(new WatchedStore());
    for (const name of 'abcbad') await tell(name);
    work.endAll();
    await until(() => replays.length === 2 && work.started.length === 4);
    expect([work.started.join(''), work.most]).toEqual(['abcd', 1]);
  });

  test('leaves its key free while it waits, and gives up its turn to wait for another run', async () => {
    const store = new WatchedStore();
    const replays = record('nestwire:replay');
    const [one, other] = [await start(store), await start(store)];
    for (const name of 'abc') await one.tell(name);
    await until(() => store.releases === 2);
    await other.tell('b');
    await other.work.whenStarted('b');
    one.work.endAll();
    await one.work.whenStarted('c');
    other.work.endAll();
    await until(() => replays.length);
    expect(one.work.started).toEqual(['a', 'c']);
  });

  test('is overtaken neither by one whose claim is answered first, nor by one with no key', async () => {
    const store = new WatchedStore();
    const slowShard = gate();
    vi.spyOn(store, 'claim').mockImplementationOnce((claim) =>
      slowShard.opened.then(() => store.claim(claim)),
    );
    const { work, tell, client } = await start(store);
    work.endAll();
    await tell('a');
    await tell('b');
    await client.tell('paid', 'c');
    slowShard.open();
    await until(() => work.started.length === 3);
    expect(work.started).toEqual(['a', 'b', 'c']);
  });

  test('keeps its turn if it meets the claim of a duplicate that has no place', async () => {
    const store = new WatchedStore();
    const { work, tell } = await start(store);
    for (const name of 'abc') await tell(name);
    await until(() => store.releases === 2);
    vi.spyOn(store, 'claim').mockReturnValueOnce(Promise.resolve({ state: 'running' }));
    work.endAll();
    await until(() => work.started.length === 3);
    expect(work.started).toEqual(['a', 'b', 'c']);
  });

  test('keeps its turn while the store is down', async () => {
    const store = new WatchedStore();
    const { work, tell } = await start(store);
    for (const name of 'abcd') await tell(name);
    await until(() => store.releases === 3);
    vi.spyOn(store, 'claim').mockRejectedValueOnce(new Error('Redis is down'));
    work.endAll();
    await until(() => work.started.length === 4);
    expect(work.started).toEqual(['a', 'b', 'c', 'd']);
  });

  test('that is a replay leaves the line, though another of its handlers goes on', async () => {
    const replays = record('nestwire:replay');
    const [work, sibling] = [heldWork(), heldWork()];
    const limited = [Idempotent({ key: (name) => name }), MaxConcurrentCalls(1), work.handler];
    const controllers = [
      controllerOf({ paid: limited as any }, EventPattern),
      controllerOf({ paid: sibling.handler }, EventPattern),
    ];
    const { port } = await startProvider({ controllers }, { idempotencyStore: new WatchedStore() });
    const client = clientOf(port);
    await client.tell('paid', 'a');
    await work.whenStarted('a');
    work.end('a');
    for (const name of 'bac') await client.tell('paid', name);
    await until(() => replays.length);
    work.endAll();
    await work.whenStarted('c');
    sibling.endAll();
    expect([work.started.join(''), work.most]).toEqual(['abc', 1]);
  });
});

test.each(['ROLLBACK', 'COMMIT'])(
  'a key table replays with no place, and a refusal leaves no row after %s',
  async (afterError) => {
    const database = new Sqlite(':memory:');
    onTestFinished(() => void database.close());
    const query = async (sql: string, params: string[] = []): Promise<any> => {
      const statement = database.prepare(sql);
      return /^SELECT|RETURNING/.test(sql) ? statement.all(params) : statement.run(params);
    };
    const keyTable = new KeyTable({ dialect: 'sqlite' });
    await keyTable.create(query);
    const work = heldWork();
    const ran: string[] = [];
    async function pay(data: string, context: any) {
      if (data === 'held') return work.handler(data);
      await query('BEGIN');
      try {
        const result = await context.once(query, () => ran.push(data));
        await query('COMMIT');
        return result;
      } catch (error) {
        await query(afterError);
        throw error;
      }
    }
    const handlers = {
      pay: [retrying, MaxConcurrentCalls(1), Idempotent({ keyTable }), pay],
    } as any;
    const { client } = await startHandlers(handlers, {}, NO_WAIT);
    expect(await client.call('pay', 'a', key('a'))).toBe(1);
    const held = client.call('pay', 'held');
    await work.whenStarted('held');
    expect(await client.call('pay', 'a', key('a'))).toBe(1);
    expect(await client.failure('pay', 'b', key('b'))).toMatchObject(REFUSED);
    expect(logs).toContainEqual(expect.stringContaining('only the work inside context.once()'));
    work.endAll();
    await held;
    expect([await client.call('pay', 'b', key('b')), ran]).toEqual([2, ['a', 'b']]);
  },
);
