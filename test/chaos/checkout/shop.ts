import { writeFileSync } from 'node:fs';
import { WireClient } from 'nestwire';
import type { Order } from '../../../sample/checkout/contracts.js';
import { Identity, type ServiceName } from '../../../sample/checkout/demo/identity.js';
import { startPostgres } from '../../support/databases.js';
import { freePort } from '../../support/ports.js';
import { Relay } from '../../support/relay.js';
import { until } from '../../support/waiting.js';
import { Breakpoint, type Postgres } from './breakpoint.js';
import { Service } from './service.js';

export type Shop = Awaited<ReturnType<typeof startShop>>;

const PLAIN_EMIT = ['--import', './build/test/chaos/checkout/plain-emit.js'];

/** The checkout sample as it is, on two PostgreSQL servers, with a relay in each of its three links. */
export async function startShop({ plainEmit = false } = {}) {
  const identity = new Identity();
  const databases = { orders: await startPostgres(), payments: await startPostgres() };
  const ports = { orders: await freePort(), payments: await freePort() };
  /** Each is named for the side that dials. */
  const links = {
    shoppers: await Relay.start(ports.orders),
    orders: await Relay.start(ports.payments),
    payments: await Relay.start(ports.orders),
  };
  const serviceOf = (name: ServiceName) =>
    new Service([...(plainEmit ? PLAIN_EMIT : []), `build/sample/checkout/${name}/main.js`], {
      PORT: `${ports[name]}`,
      PEER_ADDRESS: links[name].address,
      DATABASE_URL: databases[name].url,
      JWT_PUBLIC_KEY: identity.publicKey,
      SERVICE_TOKEN_FILE: identity.writeServiceToken(name),
    });
  const services = { orders: serviceOf('orders'), payments: serviceOf('payments') };
  const client = new WireClient({ addresses: links.shoppers.address });

  async function close() {
    await client.close();
    await Promise.all(Object.values(services).map((service) => service.kill()));
    await Promise.all(Object.values(databases).map((database) => database.close()));
    Object.values(links).forEach((link) => link.close());
    identity.close();
  }

  function checkAlive() {
    Object.values(services).forEach((service) => service.checkAlive());
  }

  try {
    await Promise.all([services.orders.start(), services.payments.start()]);
  } catch (error) {
    await close();
    throw error;
  }
  // What was ever put on a card, so that the audit can tell what has been taken from it.
  await databases.payments.pool.query('ALTER TABLE cards ADD funded_cents integer');

  return {
    identity,
    databases,
    ports,
    links,
    services,
    client,
    checkAlive,
    close,
    breakpoints: {
      placing: await Breakpoint.on(databases.orders, 'INSERT', 'orders'),
      charging: await Breakpoint.on(databases.payments, 'INSERT', 'payments'),
      settling: await Breakpoint.on(databases.orders, 'UPDATE', 'orders'),
    },

    click(customer: string, idempotencyKey: string, order: object = { sku: 'mug', quantity: 1 }) {
      const headers = identity.shopperHeaders(customer);
      return client.call<Order>('order.place', order, { idempotencyKey, headers });
    },

    async topUp(customer: string, cents: number) {
      await databases.payments.pool.query(
        `INSERT INTO cards VALUES ($1, $2, $2) ON CONFLICT (customer) DO UPDATE
         SET available_cents = cards.available_cents + $2, funded_cents = cards.funded_cents + $2`,
        [customer, cents],
      );
    },

    removeToken(name: ServiceName) {
      writeFileSync(identity.writeServiceToken(name), '');
    },

    /** Waits until both job engines have nothing left to do. Only orders' jobs lead to further ones. */
    async finishJobs() {
      for (const database of [databases.orders, databases.payments]) {
        await until(async () => {
          checkAlive();
          return (await countJobs(database, "state < 'completed'")) === 0;
        }, 120_000);
      }
    },
  };
}

export async function countJobs(database: Postgres, condition: string): Promise<number> {
  const sql = `SELECT count(*)::int FROM pgboss.job WHERE name = 'events' AND ${condition}`;
  return (await database.pool.query(sql)).rows[0].count;
}
