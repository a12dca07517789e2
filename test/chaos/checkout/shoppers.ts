import { setTimeout as sleep } from 'node:timers/promises';
import { WireError } from 'nestwire';
import { seededRandom } from '../../support/random.js';
import type { Shop } from './shop.js';

const SHOPPERS = 4;

/** One intended order, and the id that each click on it was answered with. */
export interface Purchase {
  customer: string;
  orderIds: string[];
}

/** Shoppers who order until told to stop. They often click twice, and click again after any error. */
export class Shoppers {
  readonly purchases: Purchase[] = [];
  /** The errors that clicks met, by outcome. */
  readonly errors = { 'not-run': 0, ran: 0, unknown: 0 };
  private state: 'shopping' | 'finishing' | 'gone' = 'shopping';
  private readonly done: Promise<unknown>;

  constructor(
    private readonly shop: Shop,
    seed: number,
  ) {
    const visit = (index: number) => this.visit(index, seededRandom(seed * SHOPPERS + index));
    this.done = Promise.all(Array.from({ length: SHOPPERS }, (_, index) => visit(index)));
  }

  /** Resolves when every click has been answered. */
  async finish() {
    this.state = 'finishing';
    await this.done;
  }

  /** Gives up the clicks that have no answer, after a run that has failed. */
  abandon() {
    this.state = 'gone';
  }

  private async visit(index: number, random: () => number) {
    const customer = `shopper-${index}`;
    for (let cart = 0; this.state === 'shopping'; cart++) {
      // The card is often short, and then has money again: a decline that was not final would show.
      if (cart % 4 === 0) await this.shop.topUp(customer, 10_000).catch(() => undefined);
      const order = { sku: random() < 0.5 ? 'mug' : 'kettle', quantity: random() < 0.7 ? 1 : 2 };
      const delaysMs = cart % 3 === 0 ? [0, random() * 10] : [0];
      const clicks = delaysMs.map(async (delayMs) => {
        await sleep(delayMs);
        return this.clickUntilAnswered(customer, `cart-${cart}`, order);
      });
      this.purchases.push({ customer, orderIds: await Promise.all(clicks) });
      await sleep(100 + random() * 200);
    }
  }

  private async clickUntilAnswered(customer: string, key: string, order: object) {
    while (this.state !== 'gone') {
      try {
        return (await this.shop.click(customer, key, order)).id;
      } catch (error) {
        if (!(error instanceof WireError)) throw error;
        this.errors[error.outcome]++;
        await sleep(100);
      }
    }
    return 'abandoned';
  }
}
