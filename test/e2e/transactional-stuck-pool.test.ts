// A pool whose new connections lead to a host that accepts them, and then says nothing.
import type { Database } from 'nestwire/sql';
import { expect, test } from 'vitest';
import { logs } from '../support/apps.js';
import { insertOrder, sqliteShop, startOn, Transactional } from '../support/transactional.js';

test('calls are refused while every connection is stuck, and run again once one is back', async () => {
  const shop = sqliteShop();
  let connecting: PromiseWithResolvers<void> | undefined;
  const database: Database = {
    ...shop.database,
    async transaction(work, options) {
      await connecting?.promise;
      return shop.database.transaction(work, options);
    },
  };
  const place = (sku: string, { tx }: any) => insertOrder(tx, sku);
  const handlers = {
    hasty: [Transactional({ transactionTimeoutMs: 20 }), place],
    place: [Transactional(), place],
  };
  const { client } = await startOn(database, handlers, { client: { busyWaitMs: 1 } });
  const refused = { code: 'UNAVAILABLE', outcome: 'not-run' };

  connecting = Promise.withResolvers();
  await expect(client.call('hasty', 'first')).rejects.toMatchObject(refused);
  await expect(client.call('place', 'in line')).rejects.toMatchObject(refused);
  await expect(client.call('place', 'later')).rejects.toMatchObject(refused);
  expect(logs.join('\n')).toContain('connectionTimeoutMillis');

  connecting.resolve();
  await shop.skus();
  await client.call('place', 'afterwards');
  expect(await shop.skus()).toEqual(['afterwards']);
});

test('an adapter that resolves without calling its callback fails the start', async () => {
  const database = { dialect: 'sqlite', transaction: async () => undefined } as Database;
  await expect(startOn(database, {})).rejects.toThrow('without having called its callback');
});
