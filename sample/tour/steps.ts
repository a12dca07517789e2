import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Catalog, Order } from '../contracts/orders.contract.js';
import { fromJsonLines } from '../gateway/json-lines.js';
import type { Shop } from '../shop.js';
import type { LossyLink } from './lossy-link.js';
import type { Visitor } from './visitor.js';

export interface Stage {
  readonly shop: Shop;
  readonly links: readonly LossyLink[];
  readonly shopper: Visitor;
  readonly admin: Visitor;
}

const IMPORTED_ORDERS = 3000;
const MAX_LOAD_CALLS = 20_000;

export const STEPS: Record<string, (stage: Stage) => Promise<void>> = {
  async 'The gateway pings its providers'({ shopper }) {
    await shopper.show(200, 'GET /health');
  },

  async 'Routes are closed until a user signs in'({ shopper }) {
    const credentials = { username: 'shopper', password: randomUUID() };
    await shopper.show(401, 'GET /orders');
    await shopper.show(201, 'POST /auth/register', credentials);
    shopper.tokens = await shopper.show(200, 'POST /auth/login', credentials);
    await shopper.show(200, 'GET /orders');
  },

  async "A provider's validation errors reach the HTTP caller"({ shopper }) {
    await shopper.show(400, 'POST /orders', { sku: 7, quantity: 0 });
  },

  async 'A reply is lost on purpose; the call is retried, and runs once'({ shopper, links }) {
    let replies = 0;
    const isFirstReply = (reply: Buffer): boolean => {
      if (!reply.includes('kettle')) return false;
      replies++;
      return replies === 1;
    };
    for (const link of links) link.shouldLose = isFirstReply;
    await shopper.show(201, 'POST /orders', { sku: 'kettle', quantity: 1 });
    const orders = await shopper.show<Order[]>(200, 'GET /orders');
    assert.ok(replies > 1);
    assert.deepEqual(
      orders.map(({ charges }) => charges),
      [[3900]],
    );
    console.log(
      '   The link was cut in place of the first reply. There is one order and one charge.',
    );
  },

  async 'A double click with one Idempotency-Key makes one order'({ shopper }) {
    const key = { 'idempotency-key': randomUUID() };
    const click = (): Promise<Order> =>
      shopper.show(201, 'POST /orders', { sku: 'mug', quantity: 2 }, key);
    const [first, second] = await Promise.all([click(), click()]);
    assert.deepEqual(first, second);
    await shopper.show(422, 'POST /orders', { sku: 'mug', quantity: 3 }, key);
  },

  async 'A provider is killed just after its commit'({ shop, shopper }) {
    await shop.killAtBreakpoint('orders-2');
    // Orders are placed until one goes to orders-2. The balancer avoids a provider for a while
    // after a slow answer, so the pauses grow.
    for (let quantity = 1; !shop.wasKilled('orders-2'); quantity++) {
      await sleep(20 * quantity);
      const key = { 'idempotency-key': randomUUID() };
      const order = { sku: 'teapot', quantity };
      const { status } = await shopper.request('POST /orders', order, key);
      if (!shop.wasKilled('orders-2')) continue;
      console.log(`   POST /orders → ${status}, though orders-2 died before it could reply.`);
      assert.equal(status, 201);
      const { body: orders } = await shopper.request<Order[]>('GET /orders');
      const made = orders.filter((each) => each.sku === 'teapot' && each.quantity === quantity);
      assert.deepEqual(
        made.map(({ charges }) => charges),
        [[2400 * quantity]],
      );
    }
    console.log(
      '   The gateway sent the call again. The other provider found the order by its key: one order, and one charge.',
    );
    await shop.startOrders(2);
    while ((await shopper.request<Catalog>('GET /catalog')).body.servedBy !== 'orders-2')
      await sleep(20);
  },

  async 'A change to a role applies without a new sign-in'({ shop, shopper, admin }) {
    const { body: orders } = await shopper.request<Order[]>('GET /orders');
    const refund = `POST /orders/${orders[0].id}/refund`;
    await shopper.show(403, refund);
    admin.tokens = await admin.show(200, 'POST /auth/login', {
      username: 'admin',
      password: shop.data.read('admin-password'),
    });
    await admin.show(204, 'PUT /roles/customer', { permissions: ['order:*'] });
    // Each service looks for changes once a second.
    await sleep(1100);
    await shopper.show(200, refund);
  },

  async 'Orders are streamed in and out, with neither side holding them all'({ admin }) {
    async function* lines(): AsyncGenerator<Buffer> {
      for (let count = 0; count < IMPORTED_ORDERS; count++)
        yield Buffer.from('{"sku":"mug","quantity":1}\n');
    }
    const imported = await admin.stream('POST /orders/import', lines());
    console.log(`   POST /orders/import → ${imported.status} ${await imported.text()}`);
    const exported = await admin.stream('GET /orders/export');
    const ids = new Set<string>();
    for await (const order of fromJsonLines(exported.body!)) ids.add((order as Order).id);
    console.log(`   GET /orders/export → ${exported.status}, ${ids.size} orders`);
    assert.equal(ids.size, IMPORTED_ORDERS);
  },

  async 'Calls spread over both providers'({ shopper }) {
    let calls = 0;
    const served = await load(shopper, () => {
      calls++;
      return calls <= 400;
    });
    assert.deepEqual(Object.keys(served), ['orders-1', 'orders-2']);
  },

  async 'One provider is stopped under load, and no call fails'({ shop, shopper }) {
    let stopped: Promise<unknown> | undefined;
    let calls = 0;
    let lastCall = MAX_LOAD_CALLS;
    const served = await load(shopper, () => {
      calls++;
      if (calls === 200)
        stopped = shop.stop('orders-1').then(() => {
          lastCall = calls + 200;
        });
      return calls < lastCall;
    });
    await stopped;
    assert.equal(served.failed, undefined);
    await shopper.show(200, 'GET /health');
  },

  async 'A refresh gives new tokens, and a sign-out ends them in every service'({ shopper }) {
    shopper.tokens = await shopper.show(200, 'POST /auth/refresh', {
      refreshToken: shopper.tokens?.refreshToken,
    });
    await shopper.show(204, 'POST /auth/logout');
    await shopper.show(401, 'GET /orders');
  },
};

/** Asks for the catalog, eight at a time, and counts who answered. */
async function load(
  visitor: Visitor,
  shouldGoOn: () => boolean,
): Promise<Partial<Record<string, number>>> {
  const counts = new Map<string, number>();
  const work = async (): Promise<void> => {
    while (shouldGoOn()) {
      const { status, body } = await visitor.request<Catalog>('GET /catalog');
      const name = status === 200 ? body.servedBy : 'failed';
      counts.set(name, (counts.get(name) ?? 0) + 1);
    }
  };
  await Promise.all(Array.from({ length: 8 }, work));
  const sorted = [...counts].sort(([a], [b]) => a.localeCompare(b));
  console.log(`   GET /catalog → ${sorted.map(([name, count]) => `${name}: ${count}`).join(', ')}`);
  return Object.fromEntries(sorted);
}
