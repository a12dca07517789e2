import type { SqlQuery } from '../core/index.js';
import type { SqlDialect } from './dialects.js';

export type IsolationLevel = 'read committed' | 'repeatable read' | 'serializable';

export interface TransactionOptions {
  /** Undefined for the database's own default. SQLite's transactions are always serializable. */
  readonly isolationLevel: IsolationLevel | undefined;
  /**
   * By then, counted from the call of `transaction`, nestwire will have settled `work`. It is given so that
   * a library's own limits, such as Prisma's `maxWait`, can follow it. An adapter needs no timer of its own.
   */
  readonly timeoutMs: number;
  /** @internal `work` will begin with a call of `query`, so BEGIN can wait to be sent with that. */
  readonly startsWithQuery?: boolean;
}

/** @internal The `query` of an adapter that can save the round trip of COMMIT. */
export interface TransactionQuery extends SqlQuery {
  /** Gives a query for one last statement, which commits if that succeeds. Undefined if it cannot now. */
  withCommit?(): SqlQuery | undefined;
}

/**
 * An SQL library, as `WireModule.forRoot({ database })` uses it. `fromPg` and the other adapters make one.
 * `Tx` is the library's own handle on a transaction, which handlers get from `@Tx()`.
 */
export interface Database<Tx = unknown> {
  readonly dialect: SqlDialect;
  /** The most connections that the library opens. Undefined if that cannot be known. */
  readonly poolSize?: number | undefined;
  /**
   * Begins a transaction and calls `work`, once. `query` runs one statement in that transaction.
   *
   * - If `work` resolves, this commits, and resolves only if the COMMIT has succeeded.
   * - If `work` rejects, this rolls back, and rejects with the same error.
   * - Once `work` has settled, `tx` and `query` refuse every statement. A handler that has run out of time
   *   still holds them, and its writes must neither commit by themselves nor join another transaction.
   */
  transaction<Result>(
    work: (tx: Tx, query: SqlQuery) => Promise<Result>,
    options: TransactionOptions,
  ): Promise<Result>;
}
