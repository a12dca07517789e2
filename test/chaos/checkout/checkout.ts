import { setTimeout as sleep } from 'node:timers/promises';
import { seededRandom } from '../../support/random.js';
import { audit } from './audit.js';
import { strike, type Strike } from './faults.js';
import { countJobs, type Shop, startShop } from './shop.js';
import { Shoppers } from './shoppers.js';

export interface CheckoutSettings {
  seed: number;
  strikes: Strike[];
  /** Runs the same services with `confirm` taken out of their events. */
  plainEmit?: boolean;
}

/** Strikes the checkout sample while shoppers use it, lets its jobs finish, and audits the money. */
export async function runCheckout({ seed, strikes, plainEmit }: CheckoutSettings) {
  const random = seededRandom(seed);
  const shop = await startShop({ plainEmit });
  const shoppers = new Shoppers(shop, seed);
  try {
    const faults: Record<string, number> = {};
    for (const next of strikes) {
      await sleep(random() * 1000);
      await strike(shop, next);
      shop.checkAlive();
      faults[next.fault] = (faults[next.fault] ?? 0) + 1;
    }
    await shoppers.finish();
    await shop.finishJobs();
    const { purchases, errors } = shoppers;
    return {
      ...(await audit(shop, purchases)),
      faults,
      faultsInTransactions: strikes.filter(({ at }) => at).length,
      doubleClicks: purchases.filter(({ orderIds }) => orderIds.length > 1).length,
      clickErrors: errors,
      repeatedJobs: await countRepeatedJobs(shop),
    };
  } finally {
    shoppers.abandon();
    await shop.close();
  }
}

async function countRepeatedJobs({ databases }: Shop) {
  return {
    orders: await countJobs(databases.orders, 'retry_count > 0'),
    payments: await countJobs(databases.payments, 'retry_count > 0'),
  };
}
