import { UseInterceptors } from '@nestjs/common';
import { MaxConcurrentCalls } from 'nestwire';
import type { Database } from 'nestwire/sql';
import { describe, expect, onTestFinished, test } from 'vitest';
import { clientOf, logs } from '../support/apps.js';
import { Relay } from '../support/relay.js';
import {
  eventControllerOf,
  insertOrder,
  sqliteShop,
  startOn,
  Transactional,
} from '../support/transactional.js';
import { until } from '../support/waiting.js';

const key = { idempotencyKey: 'k' };
const place = (sku: string, { tx }: any) => insertOrder(tx, sku);

/** The same database, which fails to begin while `isDown`. */
function withOutage(database: Database) {
  const state = { isDown: false, refusals: 0 };
  const transaction: Database['transaction'] = async (work, options) => {
    if (!state.isDown) return database.transaction(work, options);
    state.refusals++;
    throw new Error('connect ECONNREFUSED');
  };
  return Object.assign(state, { database: { ...database, transaction } });
}

describe('an event', () => {
  test('has a transaction and a key for each handler, so a repeat runs only the one that failed', async () => {
    const { database, skus } = sqliteShop();
    const runs = { stock: 0, mail: 0 };
    const handles = new Set<unknown>();
    const handlerOf = (name: keyof typeof runs) =>
      eventControllerOf(name, {
        placed: [
          Transactional(),
          async (_, context) => {
            await Promise.resolve();
            handles.add(context.tx);
            insertOrder(context.tx, name);
            if (++runs[name] === 1 && name === 'stock') throw new Error('Not yet');
          },
        ],
      });
    const controllers = [handlerOf('stock'), handlerOf('mail')];
    const { client } = await startOn(database, {}, { controllers });
    await client.tell('placed', 0, key);
    await until(() => runs.mail === 1);
    expect(await skus()).toEqual(['mail']);
    await client.tell('placed', 0, key);
    await until(() => runs.stock === 2);
    expect([await skus(), runs.mail, handles.size]).toEqual([['mail', 'stock'], 1, 3]);
  });

  test("runs a handler whose key another handler's method has changed in the payload", async () => {
    const { database, skus } = sqliteShop();
    const logging = UseInterceptors({ intercept: (_, next) => next.handle() });
    const controllers = ['stock', 'mail'].map((name) => {
      const saves = (order: any, { tx }: any) => Object.assign(order, insertOrder(tx, name));
      return eventControllerOf(name, {
        placed: [logging, Transactional({ key: ({ id }) => id }), saves],
      });
    });
    const { client } = await startOn(database, {}, { controllers });
    await client.tell('placed', { id: 'draft' });
    await until(() => logs.length > 0);
    expect(await skus()).toEqual(['stock', 'mail']);
  });

  test('that is sent as a request has no reply, so none can fail after the commit', async () => {
    const { database, skus } = sqliteShop();
    const unsendable: any = {};
    unsendable.self = unsendable;
    const method = (sku: string, context: any) => (place(sku, context), unsendable);
    const controllers = [eventControllerOf('Events', { placed: [Transactional(), method] })];
    const { client } = await startOn(database, {}, { controllers });
    for (const _ of [1, 2]) expect(await client.call('placed', 'mug', key)).toBeUndefined();
    expect(await skus()).toEqual(['mug']);
  });

  test.each([
    ['for the connection', []],
    ['under @MaxConcurrentCalls', [MaxConcurrentCalls(1)]],
  ])('keeps its place in the line %s, with a key or without', async (_, limits) => {
    const { database, skus } = sqliteShop();
    const placed = [...limits, Transactional(), place];
    const controllers = [eventControllerOf('Events', { placed } as never)];
    const { client } = await startOn(database, {}, { controllers });
    await client.connect();
    const names = Array.from({ length: 12 }, (_each, index) => `${index}`);
    await Promise.all(
      names.map((name, index) =>
        client.tell('placed', name, index % 3 ? { idempotencyKey: name } : {}),
      ),
    );
    await until(async () => (await skus()).length === names.length);
    expect(await skus()).toEqual(names);
  });

  test('waits for a database that is down, where a request is refused', async () => {
    const shop = sqliteShop();
    const outage = withOutage(shop.database);
    const controllers = [eventControllerOf('Events', { placed: [Transactional(), place] })];
    const handlers = { order: [Transactional(), place] };
    const { client } = await startOn(outage.database, handlers as never, { controllers });
    outage.isDown = true;
    await client.tell('placed', 'event', key);
    await until(() => outage.refusals > 1);
    const error = await client.failure('order', 'mug', { ...key, timeoutMs: 5000 });
    expect(error).toMatchObject({ code: 'UNAVAILABLE', outcome: 'not-run' });
    outage.isDown = false;
    await until(async () => (await shop.skus()).length > 0);
    expect(await shop.skus()).toEqual(['event']);
  });

  test('that is still waiting at a shutdown is handed back, and runs elsewhere', async () => {
    const [stuck, healthy] = [withOutage(sqliteShop().database), sqliteShop()];
    const controllers = [eventControllerOf('Events', { placed: [Transactional(), place] })];
    const first = await startOn(stuck.database, {}, { controllers });
    const second = await startOn(healthy.database, {}, { controllers });
    const relay = await Relay.start(first.port);
    onTestFinished(() => relay.close());
    stuck.isDown = true;
    await clientOf(relay.port).tell('placed', 'event', key);
    await until(() => stuck.refusals > 0);
    relay.targetPort = second.port;
    await first.app.close();
    await until(async () => (await healthy.skus()).length > 0);
    expect(await healthy.skus()).toEqual(['event']);
  });
});
