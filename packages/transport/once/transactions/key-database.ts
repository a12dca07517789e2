import { KEY_ROWS, type KeyRows, type SqlQuery } from '../../../core/index.js';
import type { Database, KeyTable } from '../../../sql/index.js';
import { Semaphore } from '../tables/semaphore.js';

/** Making the table, or deleting one batch of its rows, has this long. */
const STATEMENT_MS = 30_000;

/** The `database` of an app's `WireModule`, with its key table. All of the app's servers share it. */
export class KeyDatabase {
  readonly rows: KeyRows;
  /** One for each transaction that may be open. */
  readonly slots: Semaphore;

  constructor(
    readonly database: Database,
    readonly keyTable: KeyTable,
  ) {
    this.rows = keyTable[KEY_ROWS];
    this.slots = new Semaphore(Math.max(1, (database.poolSize ?? Infinity) - 1));
  }

  /** Runs one statement, in a transaction of its own. */
  readonly query: SqlQuery = async (sql, params) => {
    await this.slots.acquire();
    try {
      const options = { isolationLevel: undefined, timeoutMs: STATEMENT_MS };
      return await this.database.transaction(async (_tx, query) => query(sql, params), options);
    } finally {
      this.slots.release();
    }
  };
}
