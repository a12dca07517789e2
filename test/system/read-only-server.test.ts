// A failover that leaves a pool's connections open, on a server that no longer takes writes.
import { fromPg } from 'nestwire/sql';
import pg from 'pg';
import { firstValueFrom } from 'rxjs';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { logs } from '../support/apps.js';
import { startPostgres } from '../support/databases.js';
import { startOn, Transactional } from '../support/transactional.js';
import { until } from '../support/waiting.js';

const postgres = await startPostgres();
afterAll(() => postgres.close());

/** A provider whose one connection has become read-only. Those that its pool opens later take writes. */
async function startAfterFailover() {
  await postgres.pool.query('DROP TABLE IF EXISTS orders; CREATE TABLE orders (sku text)');
  const pool = new pg.Pool({ connectionString: postgres.url, max: 2, idleTimeoutMillis: 0 });
  onTestFinished(() => pool.end());
  const place = async (sku: string, { tx }: any) => {
    await tx.query('INSERT INTO orders VALUES ($1)', [sku]);
    return sku;
  };
  const provider = await startOn(fromPg(pool), { order: [Transactional(), place] });
  await pool.query('SET default_transaction_read_only = on');
  return provider;
}

const orders = async () => (await postgres.pool.query('SELECT sku FROM orders')).rows;

test('a request is refused, and its repeat gets a new connection', async () => {
  const { client } = await startAfterFailover();
  const order = () => client.call('order', 'mug', { idempotencyKey: 'request' });
  // Pruning may have met the connection first.
  await order().catch((error) => expect(error).toMatchObject({ outcome: 'not-run' }));
  expect(await order()).toBe('mug');
  expect(await orders()).toEqual([{ sku: 'mug' }]);
});

test.each([{ idempotencyKey: 'event' }, {}])('an event with %j is not lost', async (options) => {
  const { client } = await startAfterFailover();
  await firstValueFrom(client.emit('order', 'mug', options));
  await until(async () => (await orders()).length > 0);
  expect(logs.join()).not.toContain('failed');
});
