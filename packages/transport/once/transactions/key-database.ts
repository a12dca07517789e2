import { setTimeout as sleep } from 'node:timers/promises';
import { backoffMs, KEY_ROWS, type KeyRows, now, type SqlQuery } from '../../../core/index.js';
import type { Database, KeyTable, TransactionOptions } from '../../../sql/index.js';
import { CONTENTION_PAUSE } from '../tables/key-wait.js';
import { Semaphore } from '../tables/semaphore.js';
import { Transaction } from './transaction.js';

/** For making the table, or deleting a batch of its rows. A stricter level would get in the way of running calls. */
const HOUSEKEEPING: TransactionOptions = { isolationLevel: 'read committed', timeoutMs: 30_000 };

/** The `database` of an app's `WireModule`, with its key table. All of the app's servers share it. */
export class KeyDatabase {
  readonly rows: KeyRows;
  /**
   * One for each transaction that may be open. If handlers held every connection, and each then read
   * through the pool, they would all wait for ever. So one connection is left free.
   */
  readonly slots: Semaphore;

  constructor(
    readonly database: Database,
    readonly keyTable: KeyTable,
  ) {
    this.rows = keyTable[KEY_ROWS];
    this.slots = new Semaphore(Math.max(1, (database.poolSize ?? Infinity) - 1));
  }

  /** Begins a transaction in a slot that has been acquired, and releases the slot at its end. */
  beginInSlot(options: TransactionOptions): Transaction {
    const transaction = new Transaction(this.database, options);
    void transaction.ended.then(() => this.slots.release());
    return transaction;
  }

  /** Runs one statement, in a transaction of its own. If another replica has the database locked, it tries again. */
  readonly query: SqlQuery = async (sql, params) => {
    const giveUpAt = now() + HOUSEKEEPING.timeoutMs;
    for (let tries = 1; ; tries++) {
      try {
        return await this.runAlone(sql, params);
      } catch (error) {
        if (!this.rows.isContention(error) || now() > giveUpAt) throw error;
      }
      await sleep(backoffMs(CONTENTION_PAUSE, tries));
    }
  };

  private async runAlone(sql: string, params: string[]): Promise<unknown> {
    const transaction = await this.beginAlone();
    try {
      await transaction.begun();
      const result = await transaction.run(async (query) => query(sql, params));
      await transaction.commit();
      return result;
    } finally {
      await transaction.rollBack();
    }
  }

  /**
   * One statement ends by itself, so it may use the free connection. If it waited for a slot, handlers that
   * await `forgetKey` would hold them all, and wait for each other.
   */
  private async beginAlone(): Promise<Transaction> {
    const hasFreeConnection = this.database.poolSize !== 1;
    if (hasFreeConnection) return new Transaction(this.database, HOUSEKEEPING);
    await this.slots.acquire();
    return this.beginInSlot(HOUSEKEEPING);
  }
}
