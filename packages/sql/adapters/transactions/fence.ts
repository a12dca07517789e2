import type { SqlDialect } from '../../dialects.js';
import { hasCode, isLike } from '../../sql-errors.js';

const ENDED =
  'The transaction has ended, so this statement was not run. Await all work on tx before the handler returns, and do not keep tx.';
const ROLLED_BACK =
  'The database has given up the transaction after an error, so nothing more can be run in it or committed. Let that error leave the handler.';
const NOT_YOURS =
  'nestwire begins and ends this transaction, so the handler cannot. Return to commit, and throw to roll back.';

const COMMIT_OR_ROLLBACK = /^\s*(commit|end|abort|rollback(?!(\s+(work|transaction))?\s+to\b))\b/i;
/** Some apps and libraries begin each statement with a comment. */
const LEADING_COMMENTS = /^(\s*(\/\*.*?\*\/|--[^\n]*))+/s;
/** The end of a script, such as `BEGIN; UPDATE …; COMMIT`. */
const TRAILING_END = /;\s*(commit|rollback)[\s;]*$/i;
/** MySQL commits the open transaction when another is begun. */
const MYSQL_BEGIN = /^\s*(start\s+transaction\b|begin(\s+work)?[\s;]*$)/i;

/**
 * A claim on MySQL shortens this limit for its session, and then restores it. That must run even after a
 * deadlock, or the connection would go back to the app's pool with the short limit. It writes nothing.
 */
const RESTORES_LIMIT = /^SET innodb_lock_wait_timeout = [^;]*$/;

/** The codes with which a replica refuses a write: PostgreSQL's, and then MySQL's. */
const READ_ONLY = /^(25006|1290|1792|1836)$/;

/** Runs a statement on the transaction's connection, past the fence. */
export type Execute = (sql: string) => Promise<unknown>;

/**
 * Stands between a handler and the connection of one transaction. Drivers run a statement wherever the
 * connection happens to be: after a timeout that is outside any transaction, or in another call's.
 *
 * Statements go one at a time. A deadlock makes MySQL roll back the whole transaction, so a statement that
 * the driver had queued behind that one, as with `Promise.all`, would commit by itself. The queue holds only
 * what one handler has asked for.
 */
export class Fence {
  /**
   * Whether the server has refused a write as a replica does. A failover can leave a pool's connections on the
   * old primary, and a busy pool never replaces them. So an adapter closes this one as it rolls back.
   */
  isOnReadOnlyServer = false;
  /** False once `work` has settled. */
  private isOpen = true;
  /** Set once the transaction cannot commit. Statements that are still queued are refused with it. */
  private refusal: Error | undefined;
  /** The last error that may have aborted a PostgreSQL transaction. */
  private failure: unknown;
  private hasStreamed = false;
  private unfinished = 0;
  private last: Promise<unknown> = Promise.resolve();
  private rejectCurrent: ((error: unknown) => void) | undefined;

  constructor(
    private readonly dialect: SqlDialect,
    private readonly execute: Execute,
  ) {}

  /** Whether a ROLLBACK might have to wait, behind a statement that waits for a lock or a stream that nobody reads. */
  get isBusy(): boolean {
    return this.unfinished > 0 || this.hasStreamed;
  }

  /** Whether every statement so far has ended, and without an error. */
  get isClean(): boolean {
    return this.isOpen && !this.isBusy && !this.refusal && !this.failure;
  }

  /** Runs `work`, and shuts the fence behind it. Resolves only if the transaction is fit to commit. */
  async around<Result>(work: () => Promise<Result>): Promise<Result> {
    let result: Result;
    try {
      result = await work();
    } catch (error) {
      this.refusal ??= new Error(ENDED);
      throw error;
    } finally {
      this.isOpen = false;
    }
    if (this.unfinished > 0) await this.idle();
    if (this.refusal) throw this.refusal;
    if (this.dialect === 'postgres' && (this.failure || this.hasStreamed))
      await this.checkAborted();
    return result;
  }

  /** Throws unless a statement may run now. `sql` is its text, if it has one. */
  check(sql?: unknown): void {
    if (!this.isOpen) throw new Error(ENDED);
    if (typeof sql === 'string' && this.endsTransaction(sql)) this.refusal ??= new Error(NOT_YOURS);
    this.throwRefusal(sql);
  }

  /** Like `check`, for a cursor or a stream, whose end the fence does not see. */
  checkStream(sql?: unknown): void {
    this.check(sql);
    this.hasStreamed = true;
  }

  /** Runs a statement when its turn comes, or refuses it. */
  async run<Result>(sql: unknown, statement: () => PromiseLike<Result>): Promise<Result> {
    this.check(sql);
    const send = (): Promise<Result> => this.send(sql, statement);
    this.unfinished++;
    const result = this.unfinished === 1 ? send() : this.last.then(send);
    const finish = (): void => {
      this.unfinished--;
    };
    this.last = result.then(finish, finish);
    return result;
  }

  /** Runs a statement that also commits. Any later one would commit by itself, so this shuts the fence. */
  runLast<Result>(statement: () => PromiseLike<Result>): Promise<Result> {
    const result = this.run(undefined, statement);
    this.isOpen = false;
    return result;
  }

  /** Resolves when no statement is running or queued. */
  async idle(): Promise<void> {
    await this.last;
  }

  /** Fails the running statement, whose connection is being closed. mysql2 would never settle it. */
  interrupt(): void {
    this.rejectCurrent?.(
      new Error('The transaction was rolled back while this statement was running.'),
    );
  }

  /** Notes that the database has ended the transaction by itself. */
  markRolledBack(cause: unknown): void {
    this.refusal ??= new Error(ROLLED_BACK, { cause });
  }

  private endsTransaction(sql: string): boolean {
    const text = sql.replace(LEADING_COMMENTS, '');
    if (COMMIT_OR_ROLLBACK.test(text) || TRAILING_END.test(text)) return true;
    return this.dialect === 'mysql' && MYSQL_BEGIN.test(text);
  }

  private throwRefusal(sql: unknown): void {
    if (this.refusal && !(typeof sql === 'string' && RESTORES_LIMIT.test(sql))) throw this.refusal;
  }

  private send<Result>(sql: unknown, statement: () => PromiseLike<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.throwRefusal(sql);
      this.rejectCurrent = reject;
      statement().then(resolve, (error: unknown) =>
        this.noteFailure(error).then(() => reject(error)),
      );
    });
  }

  private async noteFailure(error: unknown): Promise<void> {
    this.isOnReadOnlyServer ||= hasCode(error, READ_ONLY);
    if (this.refusal) return;
    if (this.dialect === 'postgres') {
      // 25P02 says only that an earlier statement has failed.
      if (!this.failure || !hasCode(error, /^25P02$/)) this.failure = error;
    } else if (!(await this.isInTransaction())) {
      this.markRolledBack(error);
    }
  }

  /** Which errors end a transaction depends on the server's settings, so this asks, with a statement that fails in one. */
  private async isInTransaction(): Promise<boolean> {
    try {
      await this.execute(this.dialect === 'mysql' ? 'SET TRANSACTION READ WRITE' : 'BEGIN');
      if (this.dialect === 'sqlite') await this.execute('ROLLBACK');
      return false;
    } catch (error) {
      return isLike(error, /^1568$|within a transaction/);
    }
  }

  /** After a failed statement PostgreSQL takes COMMIT as ROLLBACK, and reports no error. A savepoint may have mended it. */
  private async checkAborted(): Promise<void> {
    try {
      await this.execute('SELECT 1');
    } catch (error) {
      throw new Error(ROLLED_BACK, { cause: this.failure ?? error });
    }
  }
}
