import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { Logger } from '@nestjs/common';
import { WireClient } from 'nestwire';
import { firstValueFrom } from 'rxjs';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { countJobs, type Shop, startShop } from '../chaos/checkout/shop.js';
import { freePort, HOST } from '../support/ports.js';
import { errorOf, until } from '../support/waiting.js';

Logger.overrideLogger(false);

let shop: Shop;
beforeAll(async () => {
  shop = await startShop();
});
afterAll(() => shop.close());

/** Sends an event as a worker would, but with a token of the test's choice. */
async function deliver(
  to: 'orders' | 'payments',
  headers: Record<string, string>,
  payload: { orderId: string; [field: string]: unknown },
) {
  const client = new WireClient({ host: HOST, port: shop.ports[to], headers });
  onTestFinished(() => client.close());
  const pattern = to === 'payments' ? 'order.placed' : 'payment.decided';
  const options = { confirm: 'handled', idempotencyKey: payload.orderId } as const;
  await firstValueFrom(client.emit(pattern, payload, options));
}

const workerWith = (permission: string) => ({
  authorization: `Bearer ${shop.identity.tokenFor(randomUUID(), [permission])}`,
});

async function stateOf(customer: string) {
  const column = async (name: 'orders' | 'payments', sql: string) => {
    const { rows } = await shop.databases[name].pool.query(`${sql} WHERE customer = $1`, [
      customer,
    ]);
    return rows.flatMap(Object.values);
  };
  return {
    orders: await column('orders', 'SELECT status FROM orders'),
    payments: await column('payments', 'SELECT status FROM payments'),
    card: await column('payments', 'SELECT available_cents FROM cards'),
  };
}

test('`npm run checkout` prints what its README shows', { timeout: 120_000 }, async () => {
  for (const { pool } of Object.values(shop.databases)) await pool.query('CREATE DATABASE demo');
  const env = {
    ...process.env,
    ORDERS_DATABASE_URL: new URL('demo', shop.databases.orders.url).href,
    PAYMENTS_DATABASE_URL: new URL('demo', shop.databases.payments.url).href,
    ORDERS_PORT: `${await freePort()}`,
    PAYMENTS_PORT: `${await freePort()}`,
  };
  const { stdout } = await promisify(execFile)('npm', ['run', '--silent', 'checkout'], { env });
  const story = stdout.split('\n').filter((line) => line !== '' && !line.includes('[Nest]'));
  const [, shown] = /```text\n([^]*?)\n```/.exec(
    readFileSync('sample/checkout/README.md', 'utf8'),
  )!;
  expect(story.join('\n')).toBe(shown);
});

test('an order that rolls back is not charged, and its repeat is charged once', async () => {
  const { pool } = shop.databases.orders;
  await shop.topUp('ann', 5000);
  // The COMMIT fails, after the handler has added its job.
  await pool.query(`
    CREATE TABLE welcome (customer text PRIMARY KEY);
    ALTER TABLE orders ADD CONSTRAINT is_welcome FOREIGN KEY (customer) REFERENCES welcome
      INITIALLY DEFERRED NOT VALID`);
  await errorOf(shop.click('ann', 'cart'));
  await pool.query('ALTER TABLE orders DROP CONSTRAINT is_welcome');
  await shop.finishJobs();
  expect(await stateOf('ann')).toEqual({ orders: [], payments: [], card: [5000] });

  await shop.click('ann', 'cart');
  await shop.finishJobs();
  expect(await stateOf('ann')).toEqual({ orders: ['paid'], payments: ['charged'], card: [4100] });
});

test.each([
  ['charge', 900, { orders: ['paid'], payments: ['charged'], card: [5000] }],
  ['decline', 899, { orders: ['cancelled'], payments: ['declined'], card: [5899] }],
])(
  'a %s is final, whoever repeats its event, and after its key has expired',
  async (customer, cents, state) => {
    await shop.topUp(customer, cents);
    const { id: orderId } = await shop.click(customer, 'cart');
    await shop.finishJobs();
    await shop.topUp(customer, 5000);
    const placed = { orderId, customer, cents: 900 };
    await deliver('payments', workerWith('payment:create'), placed);
    // Only the first worker's key can know that this payload is another.
    const changed = deliver('payments', workerWith('payment:create'), { ...placed, cents: 1 });
    expect(await errorOf(changed)).toMatchObject({ statusCode: 422 });

    for (const { pool } of Object.values(shop.databases))
      await pool.query('DELETE FROM nestwire_keys');
    await deliver('payments', workerWith('payment:create'), placed);
    await deliver('orders', workerWith('order:settle'), { orderId, status: state.payments[0] });
    await shop.finishJobs();
    expect(await stateOf(customer)).toEqual(state);
  },
);

test('20 orders wait out a missing token, past the default retry limit, and are then paid', async () => {
  await shop.topUp('bob', 20 * 900);
  shop.removeToken('orders');
  for (let cart = 0; cart < 20; cart++) await shop.click('bob', `cart-${cart}`);
  const { orders } = shop.databases;
  // As if they had been refused for a long time already.
  const wereRefused = "state = 'retry' AND output->>'code' = 'UNAUTHENTICATED'";
  await until(async () => {
    await orders.pool.query(`UPDATE pgboss.job SET retry_count = 1000, start_after = now()
      WHERE ${wereRefused} AND retry_count < 1000`);
    return (await countJobs(orders, `${wereRefused} AND retry_count > 1000`)) === 20;
  }, 45_000);
  expect(await countJobs(orders, "keep_until < now() + interval '50 years'")).toBe(0);
  expect((await stateOf('bob')).orders).toEqual(Array(20).fill('pending'));
  expect(shop.services.orders.log).toContain('order.placed again (UNAUTHENTICATED, not-run)');

  shop.identity.writeServiceToken('orders');
  await orders.pool.query("UPDATE pgboss.job SET start_after = now() WHERE state = 'retry'");
  await shop.finishJobs();
  expect(await stateOf('bob')).toMatchObject({ orders: Array(20).fill('paid'), card: [0] });
});

test("a shopper can send neither event, and cannot read another's order", async () => {
  const { id: orderId } = await shop.click('cat', 'cart');
  const headers = shop.identity.shopperHeaders('dan');
  const errors = [
    await errorOf(deliver('payments', headers, { orderId, customer: 'cat', cents: 1 })),
    await errorOf(deliver('orders', headers, { orderId, status: 'charged' })),
    await errorOf(shop.client.call('order.get', orderId, { headers })),
  ];
  expect(errors.map(({ statusCode }) => statusCode)).toEqual([403, 403, 404]);
});

test('a payment for which no order waits is not confirmed', async () => {
  const payment = { orderId: randomUUID(), status: 'charged' };
  const error = await errorOf(deliver('orders', workerWith('order:settle'), payment));
  expect(error).toMatchObject({ statusCode: 409 });
});

test.each([
  [{ sku: 'mug', quantity: -1 }, 400],
  [{ sku: 'mug', quantity: 0.5 }, 400],
  [{ sku: 'yacht', quantity: 1 }, 404],
])('the order %j is refused with %i', async (order, statusCode) => {
  expect(await errorOf(shop.click('eve', 'cart', order))).toMatchObject({ statusCode });
  expect((await stateOf('eve')).orders).toEqual([]);
});
