import { setTimeout as sleep } from 'node:timers/promises';
import {
  backoffMs,
  KEY_ROWS,
  type KeyRows,
  type MaybePromise,
  now,
  type SqlQuery,
} from '../../../core/index.js';
import type { Database, KeyTable, TransactionOptions } from '../../../sql/index.js';
import type { ServerCall } from '../../pipeline/server-call.js';
import { CONTENTION_PAUSE } from '../tables/key-wait.js';
import { Semaphore } from '../tables/semaphore.js';
import { Transaction, TransactionTimeout } from './transaction.js';

/** For making the table, or deleting a batch of its rows. A stricter level would get in the way of running calls. */
const HOUSEKEEPING: TransactionOptions = { isolationLevel: 'read committed', timeoutMs: 30_000 };

/** How long after its time limit a transaction counts as stuck. An adapter closes a silent connection sooner. */
const STUCK_AFTER_MS = 2000;

export const ALL_STUCK =
  "The pool's connections are stuck past transactionTimeoutMs. Limit how long the driver may take to connect, as with pg's connectionTimeoutMillis, and to wait for a lock.";

/** The `database` of an app's `WireModule`, with its key table. All of the app's servers share it. */
export class KeyDatabase {
  readonly rows: KeyRows;
  /**
   * One for each transaction that may be open. If handlers held every connection, and each then read
   * through the pool, they would all wait for ever. So one connection is left free.
   */
  private readonly slots: Semaphore;
  private stuckSlots = 0;

  constructor(
    readonly database: Database,
    readonly keyTable: KeyTable,
  ) {
    this.rows = keyTable[KEY_ROWS];
    this.slots = new Semaphore(Math.max(1, (database.poolSize ?? Infinity) - 1));
  }

  get isSqlite(): boolean {
    return this.database.dialect === 'sqlite';
  }

  /**
   * Gives false if the caller leaves, or once every slot is stuck. By default pg waits for ever for a host that
   * accepts a connection and says nothing. A call that waited for such a slot would never try another provider.
   */
  acquireSlot(call?: ServerCall): MaybePromise<boolean> {
    if (this.stuckSlots === this.slots.size) return false;
    return this.slots.acquire(call, undefined, call?.kind === 'request');
  }

  /** Begins a transaction in a slot that has been acquired. Any earlier one in that slot must have ended. */
  beginInSlot(options: TransactionOptions): Transaction {
    const transaction = new Transaction(this.database, options);
    transaction.failure.catch((error: unknown) => {
      if (error instanceof TransactionTimeout) void this.countWhileStuck(transaction);
    });
    return transaction;
  }

  /** `transaction` is the last one in its slot. */
  releaseSlotAfter(transaction: Transaction): void {
    void transaction.ended.then(() => this.slots.release());
  }

  /**
   * For a call with no key to claim. BEGIN succeeds on a server that a failover has made read-only, and with
   * the ORMs on an SQLite that another connection has locked. The handler's first write would then fail.
   */
  requireWritable(query: SqlQuery): Promise<void> {
    return this.keyTable[KEY_ROWS].requireWritable(query);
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

  private async countWhileStuck({ ended }: Transaction): Promise<void> {
    const isStuck = await Promise.race([ended, sleep(STUCK_AFTER_MS, true, { ref: false })]);
    if (!isStuck) return;
    this.stuckSlots++;
    if (this.stuckSlots === this.slots.size) this.slots.dismissLine();
    await ended;
    this.stuckSlots--;
  }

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
    const hasSlot = await this.acquireSlot();
    if (!hasSlot) throw new Error(ALL_STUCK);
    const transaction = this.beginInSlot(HOUSEKEEPING);
    this.releaseSlotAfter(transaction);
    return transaction;
  }
}
