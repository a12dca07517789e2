// Faults that close no socket, so that only a time limit ends them.
import { Logger } from '@nestjs/common';
import { expect, test, type TestContext } from 'vitest';
import { type Shop, startShop } from '../chaos/checkout/shop.js';
import { freePort } from '../support/ports.js';
import { Relay } from '../support/relay.js';
import { until } from '../support/waiting.js';

Logger.overrideLogger(false);
const SIDE_BY_SIDE = { concurrent: true, timeout: 180_000 };
const WORKERS = 4;

async function openShop({ onTestFinished }: TestContext) {
  const shop = await startShop();
  onTestFinished(() => shop.close());
  await shop.topUp('ann', 1000);
  return shop;
}

async function expectOnePaidOrder(shop: Shop) {
  await shop.finishJobs();
  const orders = await shop.databases.orders.pool.query('SELECT status FROM orders');
  const cards = await shop.databases.payments.pool.query('SELECT available_cents FROM cards');
  expect([...orders.rows, ...cards.rows]).toEqual([{ status: 'paid' }, { available_cents: 100 }]);
}

test('a second instance takes over a charge that is frozen', SIDE_BY_SIDE, async (context) => {
  const shop = await openShop(context);
  const port = await freePort();
  const second = shop.services.payments.with({ PORT: `${port}` });
  context.onTestFinished(() => second.kill());
  await second.start();
  await shop.breakpoints.charging.hold(
    'before COMMIT',
    () => shop.services.payments.freeze(),
    () => shop.click('ann', 'cart'),
  );
  shop.links.orders.targetPort = port;
  shop.links.orders.cut();
  await expectOnePaidOrder(shop);
});

test('workers outlive database connections that fall silent', SIDE_BY_SIDE, async (context) => {
  const shop = await openShop(context);
  const url = new URL(shop.databases.orders.url);
  const link = await Relay.start(Number(url.port));
  context.onTestFinished(() => link.close());
  url.port = `${link.port}`;
  await shop.services.orders.kill();
  shop.services.orders = shop.services.orders.with({ DATABASE_URL: url.href });
  await shop.services.orders.start();

  let lostPolls = 0;
  link.tamper = (chunk) => {
    const isPoll = chunk.includes('next AS');
    if (!isPoll || lostPolls === WORKERS) return chunk;
    lostPolls++;
    return undefined;
  };
  await until(() => lostPolls === WORKERS, 60_000);
  await shop.click('ann', 'cart');
  await expectOnePaidOrder(shop);
});
