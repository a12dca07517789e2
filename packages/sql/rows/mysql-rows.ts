import { randomBytes } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { KeyRow, RowClaim, SqlQuery } from '../../core/index.js';
import { isLike } from '../sql-errors.js';
import { affectedRows, textOf } from './results.js';
import { failsWith, FORMATS, type PrunedBatch, TableRows } from './table-rows.js';

const SAVE_LIMIT = '@nestwire_wait = COALESCE(@nestwire_wait, @@innodb_lock_wait_timeout)';
const RESTORE_LIMIT =
  'SET innodb_lock_wait_timeout = CAST(@nestwire_wait AS UNSIGNED), @nestwire_wait = NULL';

/** Servers before MySQL 8.0.1 and MariaDB 10.6 take these for comments, and wait for the row. */
const SKIP_LOCKED = '/*!80001 SKIP LOCKED */ /*M!100600 SKIP LOCKED */';
/** A provider that has marked rows to count them has this long to delete them. After that another may. */
const MARK_MS = 60_000;
const MAX_DELETE_TRIES = 50;

/**
 * MySQL and MariaDB. A write cannot say `RETURNING`, so a claim reads its row back. It does so with
 * `FOR UPDATE`: at REPEATABLE READ a plain SELECT would miss a row that was committed after the
 * transaction began. No call searches for a row that may be missing, since that would lock the gap
 * where other keys belong.
 */
export class MySqlRows extends TableRows {
  /** False once the app's library is seen to prepare every statement, which MySQL refuses for a savepoint. */
  private hasSavepoints = true;

  async claim(query: SqlQuery, claim: RowClaim): Promise<KeyRow | undefined> {
    const isAppsOwn = claim.content === 'result';
    // A server can be set to roll back the whole transaction at a timeout, and not only the statement.
    const seconds = isAppsOwn
      ? 'IF(@@innodb_rollback_on_timeout, @@innodb_lock_wait_timeout, 1)'
      : '1';
    const setLimit = `SET ${SAVE_LIMIT}, innodb_lock_wait_timeout = CAST(${seconds} AS UNSIGNED)`;
    // The limit can only be set for the session. So these are queued with no wait for an answer, and no
    // statement of the app's comes between them. Nor can a library that gives up on the transaction during
    // the INSERT, as Prisma does after 5 s, refuse the last one.
    const [limited, inserted, restored] = await Promise.allSettled([
      inOwnTurn(() => this.execute(query, setLimit)),
      inOwnTurn(() => this.insert(query, claim)),
      inOwnTurn(() => this.execute(query, RESTORE_LIMIT)),
    ]);
    if (limited.status === 'rejected') throw limited.reason;
    if (inserted.status === 'rejected' && !isLike(inserted.reason, /^1205$/)) throw inserted.reason;
    if (restored.status === 'rejected') throw restored.reason;
    if (inserted.status === 'fulfilled') return this.readLocked(query, claim.key, 'FOR UPDATE');
    if (isAppsOwn && (await this.setting(query, 'innodb_rollback_on_timeout')) === 1)
      throw inserted.reason;
    return undefined;
  }

  async sessionWaitMs(query: SqlQuery): Promise<number> {
    return (await this.setting(query, 'innodb_lock_wait_timeout')) * 1000;
  }

  async deleteExpired(query: SqlQuery, limit: number): Promise<PrunedBatch> {
    const { sql } = this.table;
    const { now } = this.dialect;
    const isExpired = `expires_at BETWEEN ${MARK_MS} - ${now} AND ${now}`;
    // A DELETE by `expires_at` would lock a range of that index, and hold up the calls that are inserting
    // keys. So the ids are read first, and the rows are deleted by id.
    const find = `SELECT id FROM ${sql} WHERE ${isExpired} ORDER BY expires_at LIMIT ${limit}`;
    const ids = (await this.select(query, find)).map(({ id }) => textOf(id));
    const found = ids.length;
    if (found === 0) return { found, deleted: 0 };
    if (affectedRows(await this.execute(query, 'DO 0')) !== undefined) {
      const result = await this.execute(
        query,
        `DELETE k FROM ${this.unlocked(ids, isExpired)}`,
        ids,
      );
      return { found, deleted: affectedRows(result)! };
    }
    return { found, deleted: await this.deleteCounting(query, ids, isExpired) };
  }

  protected async isInTransaction(query: SqlQuery): Promise<boolean> {
    const fails = (sql: string, code: RegExp): Promise<boolean> =>
      failsWith(
        inOwnTurn(() => this.execute(query, sql)),
        (error) => isLike(error, code),
      );
    // Outside a transaction, MySQL accepts a savepoint but forgets it at once, so it cannot be released.
    if (this.hasSavepoints && !(await fails('SAVEPOINT nestwire_once', /^1295$/)))
      return !(await fails('RELEASE SAVEPOINT nestwire_once', /^1305$/));
    this.hasSavepoints = false;
    // This is refused within a transaction, and harms none. It is second choice since libraries log errors.
    return fails('SET TRANSACTION READ WRITE', /^1568$/);
  }

  protected async store(query: SqlQuery, { key, owner }: RowClaim, text: string): Promise<boolean> {
    const { sql } = this.table;
    const mine = 'WHERE id = ? AND owner = ?';
    const update = `UPDATE ${sql} SET result = ? ${mine}`;
    if (affectedRows(await this.execute(query, update, [text, key, owner]))) return true;
    return (await this.select(query, `SELECT id FROM ${sql} ${mine}`, [key, owner])).length > 0;
  }

  protected isMissingTable(error: unknown): boolean {
    return isLike(error, /^1146$/);
  }

  protected catalogQuery(): string {
    const { schema, name } = this.table;
    const isOurs = `table_schema = ${schema ? `'${schema}'` : 'DATABASE()'} AND table_name = '${name}'`;
    const tables = `SELECT count(*) FROM information_schema.tables WHERE ${isOurs}`;
    const indexes = `SELECT count(*) FROM information_schema.statistics WHERE ${isOurs} AND column_name = 'expires_at' AND seq_in_index = 1`;
    return `SELECT (${tables}) AS \`tables\`, (${indexes}) AS \`indexes\``;
  }

  /** It takes the place of a row that has expired. `expires_at` is set last, since the others look at it. */
  private insert(query: SqlQuery, claim: RowClaim): Promise<unknown> {
    const { key, fingerprint, owner, content } = claim;
    const expiresAt = this.expiryOf(claim);
    const values = {
      format: FORMATS[content],
      fingerprint: '?',
      owner: '?',
      result: 'NULL',
      expires_at: expiresAt,
    };
    const changes = Object.entries(values).map(
      ([column, value]) => `${column} = IF(expires_at <= ${this.dialect.now}, ${value}, ${column})`,
    );
    const sql = `${this.insertOf(claim, expiresAt)} ON DUPLICATE KEY UPDATE ${changes.join(', ')}`;
    return this.execute(query, sql, [key, fingerprint, owner, fingerprint, owner]);
  }

  /**
   * For a library that does not say how many rows a write has changed. The rows are marked as this
   * provider's, with the negative of the time, and are counted before and after they are deleted.
   */
  private async deleteCounting(query: SqlQuery, ids: string[], isExpired: string): Promise<number> {
    const mark = randomBytes(12).toString('base64url');
    const marking = `UPDATE ${this.unlocked(ids, isExpired)} SET k.owner = ?, k.expires_at = -${this.dialect.now}`;
    const counting = `SELECT count(*) AS marked FROM ${this.table.sql} WHERE expires_at < 0 AND owner = ?`;
    const count = async (): Promise<number> =>
      Number((await this.select(query, counting, [mark]))[0].marked);
    await this.execute(query, marking, [...ids, mark]);
    const marked = await count();
    let left = marked;
    // Another provider that has read the same ids locks them for a moment, and they are then passed over.
    for (let tries = 0; left > 0 && tries < MAX_DELETE_TRIES; tries++) {
      await this.execute(query, `DELETE k FROM ${this.unlocked(ids, 'owner = ?')}`, [...ids, mark]);
      left = await count();
    }
    return marked - left;
  }

  /**
   * Those of `ids` that meet `condition` and that no call has locked, as the table `k`. The hints keep the
   * optimizer from scanning a small table, where it would lock live rows, or wait for them.
   */
  private unlocked(ids: string[], condition: string): string {
    const { sql } = this.table;
    const list = ids.map(() => '?').join(', ');
    const free = `SELECT id FROM ${sql} FORCE INDEX (PRIMARY) WHERE id IN (${list}) AND ${condition} LIMIT ${ids.length} FOR UPDATE ${SKIP_LOCKED}`;
    return `(${free}) AS free STRAIGHT_JOIN ${sql} AS k FORCE INDEX (PRIMARY) ON k.id = free.id`;
  }

  private async setting(query: SqlQuery, name: string): Promise<number> {
    const [{ setting }] = await this.select(query, `SELECT @@${name} + 0 AS setting`);
    return Number(setting);
  }
}

/**
 * Prisma makes one batch of the statements of a turn of the event loop. If one fails, it drops the rest with
 * no error, and those may be the app's. Turns that are asked for together follow each other with no I/O between.
 */
function inOwnTurn(send: () => Promise<unknown>): Promise<unknown> {
  return nextTurn().then(send);
}
