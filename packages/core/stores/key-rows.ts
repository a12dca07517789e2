/** Runs one statement, and gives its rows: as an array, as `{ rows }`, or as `[rows, fields]`. */
export type SqlQuery = (sql: string, params: string[]) => unknown;

/**
 * What a row's `result` column holds: the `result` of the work that was given to `context.once`, or the
 * `reply` of a transactional handler, as its interceptors left it.
 */
export type RowContent = 'result' | 'reply';

/** A call's attempt to insert its key. */
export interface RowClaim {
  readonly key: string;
  readonly fingerprint: string;
  /** Unique to this attempt. */
  readonly owner: string;
  readonly ttlMs: number;
  readonly content: RowContent;
  /** Asks for a wait that is long enough for the database to look for a deadlock. */
  readonly mayDeadlock?: boolean;
}

export interface KeyRow {
  readonly fingerprint: string;
  readonly owner: string;
  readonly content: RowContent;
  /** Undefined until the work has succeeded. */
  readonly result: Buffer | undefined;
}

/** A mistake in how a key table is used. Its message holds nothing of the call, and says what to do. */
export class KeyTableError extends Error {
  override readonly name = 'KeyTableError';
}

/** By name, since the table may be from another copy of the package. */
export function isKeyTableError(error: unknown): error is KeyTableError {
  return (error as Error | undefined)?.name === 'KeyTableError';
}

/** A key table's rows, each reached within a transaction of the application's. */
export interface KeyRows {
  /** Rejects if `query` is not in a transaction. */
  requireTransaction(query: SqlQuery): Promise<void>;
  /** Must come before the claims of a `result`. Either it or they reject if `query` is not in a transaction. */
  beginOnce(query: SqlQuery): Promise<void>;
  /**
   * Resolves to the key's row, which is the claim's own unless another transaction has committed one. It is
   * undefined if another transaction has the key, and has not ended within a short wait. After that, the
   * claim of a `reply` may have left the transaction aborted. That of a `result` leaves it as it was.
   */
  claim(query: SqlQuery, claim: RowClaim): Promise<KeyRow | undefined>;
  /** How long the app's own settings let a statement wait for a lock. `Infinity` if they set no limit. */
  sessionWaitMs(query: SqlQuery): Promise<number>;
  /** Rejects if the claim's row is gone. No error of it holds the result. */
  complete(query: SqlQuery, claim: RowClaim, result: Uint8Array): Promise<void>;
  /** Deletes the row that a claim has written, if it is still there. */
  withdraw(query: SqlQuery, claim: RowClaim): Promise<void>;
  /** Resolves to whether there was a row. */
  forget(query: SqlQuery, key: string): Promise<boolean>;
  /** Whether the database failed a statement only because of another transaction, so that a new one may succeed. */
  isContention(error: unknown): boolean;
  /**
   * Whether the error of a COMMIT is the database's own answer that nothing was committed, as for a deferred
   * constraint. After any other error, such as a lost connection, the outcome is unknown.
   */
  isRefusedCommit(error: unknown): boolean;
  /** A text that is safe to log. Libraries put a statement's parameters into its error, and so a stored reply. */
  describe(error: unknown): string;
}

/**
 * The property in which a `KeyTable` keeps its `KeyRows`. The ESM and CommonJS copies of the
 * package share the symbol.
 */
export const KEY_ROWS: unique symbol = Symbol.for('nestwire.key-rows');
