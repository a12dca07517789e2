import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Logger } from '@nestjs/common';
import { type TypedClient, WireClient } from 'nestwire';
import { Pool } from 'pg';
import { type Order, Orders } from '../contracts.js';
import { setting } from '../platform/settings.js';
import { Identity } from './identity.js';
import { ServiceProcess } from './service-process.js';

const { ORDERS_PORT = '4001', PAYMENTS_PORT = '4002' } = process.env;
const ordersUrl = setting('ORDERS_DATABASE_URL');
const paymentsUrl = setting('PAYMENTS_DATABASE_URL');
// The demo's own clients would log each refused connection while a service starts.
Logger.overrideLogger(false);

const identity = new Identity();
const orders = new ServiceProcess('orders', {
  PORT: ORDERS_PORT,
  PEER_ADDRESS: `127.0.0.1:${PAYMENTS_PORT}`,
  DATABASE_URL: ordersUrl,
  JWT_PUBLIC_KEY: identity.publicKey,
  SERVICE_TOKEN_FILE: identity.writeServiceToken('orders'),
});
const payments = new ServiceProcess('payments', {
  PORT: PAYMENTS_PORT,
  PEER_ADDRESS: `127.0.0.1:${ORDERS_PORT}`,
  DATABASE_URL: paymentsUrl,
  JWT_PUBLIC_KEY: identity.publicKey,
  SERVICE_TOKEN_FILE: identity.writeServiceToken('payments'),
});
const customer = `shopper-${randomUUID()}`;
const shopper: TypedClient = new WireClient({
  addresses: `127.0.0.1:${ORDERS_PORT}`,
  headers: identity.shopperHeaders(customer),
});
const bank = new Pool({ connectionString: paymentsUrl });

function click(sku: string, idempotencyKey: string): Promise<Order> {
  return shopper.call(Orders.place, { sku, quantity: 1 }, { idempotencyKey });
}

async function showResult({ id }: Order): Promise<void> {
  let order: Order;
  do {
    await sleep(100);
    order = await shopper.call(Orders.get, id);
  } while (order.status === 'pending');
  const { rows } = await bank.query<{ cents: number }>(
    'SELECT available_cents AS cents FROM cards WHERE customer = $1',
    [customer],
  );
  console.log(`  The order is ${order.status}, and the card has ${rows[0].cents} cents.`);
}

try {
  await Promise.all([orders.start(), payments.start()]);
  await bank.query('INSERT INTO cards (customer, available_cents) VALUES ($1, 2000)', [customer]);

  console.log('A shopper with 2000 cents double-clicks on a mug, for 900.');
  const clicks = await Promise.all([click('mug', 'cart-1'), click('mug', 'cart-1')]);
  console.log(`  Orders placed: ${new Set(clicks.map(({ id }) => id)).size}.`);
  await showResult(clicks[0]);

  console.log('The shopper orders a kettle, for 4500.');
  await showResult(await click('kettle', 'cart-2'));

  console.log('Payments is killed, and the shopper orders another mug.');
  await payments.stop('SIGKILL');
  const waiting = await click('mug', 'cart-3');
  console.log(`  The order is ${waiting.status}. Payments starts again.`);
  await payments.start();
  await showResult(waiting);
} finally {
  await Promise.all([shopper.close(), bank.end()]);
  await Promise.all([orders.stop('SIGTERM'), payments.stop('SIGTERM')]);
  identity.close();
}
