// Pre-request hooks run outside the transaction, so one that retries gets a transaction for each run.
import { UseInterceptors } from '@nestjs/common';
import type { Database } from 'nestwire/sql';
import {
  catchError,
  from,
  map,
  merge,
  type Observable,
  race,
  retry,
  switchMap,
  throwError,
} from 'rxjs';
import { describe, expect, test } from 'vitest';
import { record } from '../support/channels.js';
import { heldWork } from '../support/held-work.js';
import { NEST_MAJOR } from '../support/nest.js';
import { insertOrder, sqliteShop, startOn, Transactional } from '../support/transactional.js';
import { gate, until } from '../support/waiting.js';

type Hook = (next: () => Observable<unknown>, data: any) => Observable<unknown>;

const key = { idempotencyKey: 'k' };
const place = (sku: string, { tx }: any) => insertOrder(tx, sku);
const retries: Hook = (next) => next().pipe(retry(1));
const timeoutAt = (moment: Promise<unknown>) =>
  from(moment).pipe(switchMap(() => throwError(() => new Error('Too slow'))));

function startHooked(database: Database, hook: Hook, spec: any[], server = {}) {
  const setUp = (app: any) =>
    app.registerPreRequestHook((host: any, next: any) => hook(next, host.getArgByIndex(0)));
  return startOn(database, { order: spec as never }, { setUp, server });
}

test.skipIf(NEST_MAJOR < 12)('a hook sees the reply, and its replay too', async () => {
  const wraps: Hook = (next) => next().pipe(map((data) => ({ data })));
  const { client } = await startHooked(sqliteShop().database, wraps, [Transactional(), place]);
  for (const _ of [1, 2])
    expect(await client.call('order', 'mug', key)).toEqual({ data: { id: 1, sku: 'mug' } });
});

describe.skipIf(NEST_MAJOR < 12)('a hook that retries', () => {
  test('runs again as soon as a method that an interceptor gave up has ended', async () => {
    const { database, skus } = sqliteShop();
    const [entered, release, timedOut] = [gate(), gate(), gate()];
    let runs = 0;
    const timesOutOnce = UseInterceptors({
      intercept: (_, next) =>
        runs > 0 ? next.handle() : race(next.handle(), timeoutAt(entered.opened)),
    });
    async function method(sku: string, context: any) {
      place(`${sku} ${++runs}`, context);
      entered.open();
      await release.opened;
    }
    const hook: Hook = (next) => next().pipe(catchError(() => (timedOut.open(), next())));
    const { client } = await startHooked(database, hook, [timesOutOnce, Transactional(), method]);
    const reply = client.call('order', 'mug', { ...key, timeoutMs: 5000 });
    await timedOut.opened;
    await client.ping();
    release.open();
    await reply;
    expect(await skus()).toEqual(['mug 2']);
  });

  test('keeps the key of the payload as it came, which the first run has changed', async () => {
    const { database, skus } = sqliteShop();
    let runs = 0;
    function method(order: any, context: any) {
      delete order.requestId;
      if (++runs === 1) throw new Error('Not yet');
      return place('mug', context);
    }
    const keyed = Transactional({ key: (order) => order.requestId });
    const passes = UseInterceptors({ intercept: (_, next) => next.handle() });
    const { client } = await startHooked(database, retries, [passes, keyed, method]);
    for (const _ of [1, 2]) await client.call('order', { requestId: 'r' });
    expect(await skus()).toEqual(['mug']);
  });

  test("does not turn a lost COMMIT into 'not-run' by finding the database down", async () => {
    const shop = sqliteShop();
    let state: 'up' | 'failing' | 'down' = 'up';
    const transaction: Database['transaction'] = async (work, options) => {
      if (state === 'down') throw new Error('connect ECONNREFUSED');
      const result = await shop.database.transaction(work, options);
      if (state === 'up') return result;
      state = 'down';
      throw new Error('read ECONNRESET');
    };
    const method = (sku: string, context: any) => ((state = 'failing'), place(sku, context));
    const database = { ...shop.database, transaction };
    const { client } = await startHooked(database, retries, [Transactional(), method]);
    const error = await client.failure('order', 'mug', { timeoutMs: 5000 });
    expect([error.outcome, await shop.skus()]).toEqual(['unknown', ['mug']]);
  });

  test('commits once, even with no key, if it starts a second run beside the first', async () => {
    const { database, skus } = sqliteShop();
    const hedges: Hook = (next) => merge(next(), next());
    const { client } = await startHooked(database, hedges, [Transactional(), place]);
    expect(await client.collect('order', 'mug')).toEqual(Array(2).fill({ id: 1, sku: 'mug' }));
    expect(await skus()).toEqual(['mug']);
  });
});

describe.skipIf(NEST_MAJOR < 12)('a hook that times out in the line for a connection', () => {
  async function whileBusy(server = {}) {
    const [work, timeUp] = [heldWork(), gate()];
    const hook: Hook = (next, data) =>
      data === 'late' ? race(next(), timeoutAt(timeUp.opened)) : next();
    const spec = [Transactional(), work.handler];
    const provider = await startHooked(sqliteShop().database, hook, spec, server);
    const running = provider.client.call('order', 'first');
    await work.whenStarted('first');
    return { ...provider, work, timeUp, running };
  }

  test('ends the wait of a request, which would have no deadline any more', async () => {
    const { client, work, timeUp, running } = await whileBusy();
    const late = client.failure('order', 'late');
    await client.ping();
    timeUp.open();
    await late;
    work.endAll();
    await Promise.all([running, client.call('order', 'last')]);
    expect(work.started).toEqual(['first', 'last']);
  });

  test('leaves an event counted, and running in its turn', async () => {
    const { client, work, timeUp, running } = await whileBusy({ maxConcurrentCalls: 2 });
    await client.tell('order', 'late');
    timeUp.open();
    await client.ping();
    const refusals = record('nestwire:refusal');
    await client.failure('order', 'third', { timeoutMs: 50 });
    await until(() => refusals.length > 0);
    work.endAll();
    await Promise.all([running, work.whenStarted('late')]);
    expect(work.started).toEqual(['first', 'late']);
  });
});
