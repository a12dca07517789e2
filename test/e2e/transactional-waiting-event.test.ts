// An event that waits for a database that is down.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Database } from 'nestwire/sql';
import { firstValueFrom } from 'rxjs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { logs } from '../support/apps.js';
import { insertOrder, sqliteShop, startOn, Transactional } from '../support/transactional.js';
import { gate, until } from '../support/waiting.js';

test('an event that waits for the database is not reported as failed or refused', async () => {
  const refusals: unknown[] = [];
  const onRefusal = (refusal: unknown) => refusals.push(refusal);
  subscribe('nestwire:refusal', onRefusal);
  onTestFinished(() => void unsubscribe('nestwire:refusal', onRefusal));
  const shop = sqliteShop();
  let failuresLeft = 0;
  const database: Database = {
    ...shop.database,
    async transaction(work, options) {
      if (failuresLeft === 0) return shop.database.transaction(work, options);
      failuresLeft--;
      throw new Error('The connection was refused.');
    },
  };
  const place = (sku: string, { tx }: any) => insertOrder(tx, sku);
  const { client } = await startOn(database, { placed: [Transactional(), place] });

  failuresLeft = 2;
  await firstValueFrom(client.emit('placed', 'mug'));
  await until(async () => (await shop.skus()).includes('mug'));
  expect(refusals).toEqual([]);
  expect(logs.join('\n')).toContain('"placed" is waiting');
  expect(logs.join('\n')).not.toContain('"placed" failed');
});

test.each([
  ['has stalled for most of the time limit', [29_500, 0]],
  ['is always slow', [5000, 5000, 5000]],
])('an event has time for its work on a database that %s', async (_title, delaysMs) => {
  const shop = sqliteShop();
  const [acknowledged, worked] = [gate(), gate()];
  const delaysLeft = [...delaysMs];
  const database: Database = {
    ...shop.database,
    async transaction(work, options) {
      const isHousekeeping = options.isolationLevel !== undefined;
      if (!isHousekeeping) {
        await acknowledged.opened;
        vi.advanceTimersByTime(delaysLeft.shift()!);
      }
      return shop.database.transaction(work, options);
    },
  };
  const place = async (sku: string, { tx }: any) => {
    await vi.advanceTimersByTimeAsync(1000);
    worked.open();
    insertOrder(tx, sku);
  };
  const { client } = await startOn(database, { placed: [Transactional(), place] });
  await client.connect();
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] });
  const offsetMs = performance.now() - Date.now();
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => Date.now() + offsetMs);
  onTestFinished(() => {
    clock.mockRestore();
    vi.useRealTimers();
  });

  await firstValueFrom(client.emit('placed', 'mug'));
  acknowledged.open();
  await worked.opened;
  expect(await shop.skus()).toEqual(['mug']);
  expect(delaysLeft).toEqual(delaysMs.slice(2));
});
