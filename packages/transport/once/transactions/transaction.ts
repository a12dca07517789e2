import { AsyncResource } from 'node:async_hooks';
import { now, type SqlQuery } from '../../../core/index.js';
import type { Database, TransactionOptions, TransactionQuery } from '../../../sql/index.js';

/** What an adapter is rejected with, to have it roll back. Made once, since a stack trace costs time. */
const ROLL_BACK = new Error('nestwire is rolling this transaction back.');

const WORK_NOT_CALLED =
  'The transaction method of the database resolved without having called its callback. It must call that, and await it.';

/** A transaction has reached its `timeoutMs`. */
export class TransactionTimeout extends Error {
  override readonly name = 'TransactionTimeout';

  constructor(readonly timeoutMs: number) {
    super(`The transaction took more than ${timeoutMs} ms.`);
  }
}

/** What the adapter has handed to its callback. */
interface Opened {
  readonly tx: unknown;
  readonly query: TransactionQuery;
  /** `fromTransactionHost` keeps the transaction in the async context in which it calls back. */
  readonly context: AsyncResource;
}

const ignore = (): void => undefined;

/**
 * One transaction on a `Database`, with `commit` and `rollBack` in place of the adapter's callback. A
 * timeout interceptor's answer must be sent while the transaction is still open, which code inside that
 * callback could not do.
 *
 * No wait here outlasts `timeoutMs`. By then the adapter has been told to roll back, unless it was
 * committing already.
 */
export class Transaction {
  /** Resolves when the adapter has given its connection back. */
  readonly ended: Promise<void>;
  /** Rejects if the time is up, or the adapter fails, and never resolves. */
  readonly failure: Promise<never>;
  /** Whether the adapter has given its connection back. After `rollBack`, it is false only if the time ran out. */
  hasEnded = false;
  private readonly opening = Promise.withResolvers<void>();
  /** The adapter's callback waits for this. It commits if this resolves. */
  private readonly decision = Promise.withResolvers<void>();
  private readonly adapterResult: Promise<void>;
  private readonly startedAt = now();
  private opened: Opened | undefined;
  private hasSentCommit = false;

  constructor(database: Database, options: TransactionOptions) {
    const { promise, reject } = Promise.withResolvers<never>();
    this.failure = promise;
    this.failure.catch(() => this.decision.reject(ROLL_BACK));
    // If BEGIN fails, there is no callback to hear of the decision.
    this.decision.promise.catch(ignore);
    const timer = setTimeout(
      () => reject(new TransactionTimeout(options.timeoutMs)),
      options.timeoutMs,
    );
    this.adapterResult = this.runAdapter(database, options);
    this.ended = this.adapterResult.catch(reject).finally(() => clearTimeout(timer));
  }

  /** The library's own handle. */
  get tx(): unknown {
    return this.opened!.tx;
  }

  /** How much of `timeoutMs` has been used. The wait for a connection counts too. */
  get elapsedMs(): number {
    return now() - this.startedAt;
  }

  /** Until this is so, any failure is certain to leave nothing committed. */
  get mayHaveCommitted(): boolean {
    return this.hasSentCommit;
  }

  /** Resolves once the adapter has called back. Nothing else but `rollBack` may be used before that. */
  begun(): Promise<void> {
    return this.inTime(this.opening.promise);
  }

  /** Runs `step` in the transaction's async context, and stops waiting for it when the time is up. */
  run<Result>(step: (query: SqlQuery) => Promise<Result>): Promise<Result> {
    const { context, query } = this.opened!;
    return this.inTime(context.runInAsyncScope(step, undefined, query));
  }

  /** `lastStep` comes first, and runs one statement if the adapter is to send that together with COMMIT. */
  async commit(lastStep?: (query: SqlQuery) => Promise<void>): Promise<void> {
    if (lastStep) {
      const committing = this.opened!.query.withCommit?.();
      this.hasSentCommit = committing !== undefined;
      await this.run((query) => lastStep(committing ?? query));
    }
    this.hasSentCommit = true;
    this.decision.resolve();
    await this.inTime(this.adapterResult);
  }

  /** It never rejects: with no COMMIT, a transaction has no effect, whatever becomes of its ROLLBACK. */
  rollBack(): Promise<void> {
    this.decision.reject(ROLL_BACK);
    return this.whenOver();
  }

  /** As `ended`, but by `timeoutMs` at the latest. A connection that has gone silent can take minutes to fail. */
  whenOver(): Promise<void> {
    return this.inTime(this.ended).catch(ignore);
  }

  private async runAdapter(database: Database, options: TransactionOptions): Promise<void> {
    try {
      await database.transaction((tx, query) => {
        this.opened = { tx, query, context: new AsyncResource('WireTransaction') };
        this.opening.resolve();
        return this.decision.promise;
      }, options);
    } finally {
      this.hasEnded = true;
    }
    // With no failure, and its timer gone, `begun` would wait for ever.
    if (!this.opened) throw new Error(WORK_NOT_CALLED);
  }

  private inTime<Result>(step: Promise<Result>): Promise<Result> {
    return Promise.race([step, this.failure]);
  }
}
