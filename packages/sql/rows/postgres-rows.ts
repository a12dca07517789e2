import type { KeyRow, RowClaim, SqlQuery } from '../../core/index.js';
import { isLike } from '../sql-errors.js';
import { isFromPostgresJs } from './results.js';
import {
  failsWith,
  type PrunedBatch,
  rowOf,
  TableRows,
  type TableSearch,
  toKeyRow,
} from './table-rows.js';

const WAIT_MS = 250;
/** PostgreSQL looks for a deadlock only after a wait of `deadlock_timeout`, which is 1 s by default. */
const DEADLOCK_WAIT_MS = 1100;

type OnExpired = 'keep' | 'replace';

const SAVEPOINT = 'SAVEPOINT nestwire_once';
const APPS_LIMIT = "current_setting('lock_timeout')";
const SAVE_LIMIT = `set_config('nestwire.lock_timeout', ${APPS_LIMIT}, true)`;
const RESTORE_LIMIT = "set_config('lock_timeout', current_setting('nestwire.lock_timeout'), true)";

/**
 * A claim limits its own wait: the INSERT sets `lock_timeout` as it computes its values, and puts the app's
 * setting back as it returns its row. So a new key costs one statement, and the work runs under the app's
 * own limit. Both settings are local to the transaction, as PgBouncer needs.
 *
 * Under SERIALIZABLE, whatever a statement searches counts as read, and in a small table that is every key.
 * Two calls that had both read and written would conflict. The check of an INSERT for a duplicate is no
 * read, so a call that is going to write reaches its row only through `ON CONFLICT`.
 */
export class PostgresRows extends TableRows {
  /** The texts of the statements that every call runs: a few for each `ttlMs` that a handler has. */
  private readonly texts = new Map<string, string>();
  /**
   * False once `context.once` is seen to run on postgres.js. Its `begin` fails a transaction in which any
   * statement has failed, even after a rollback to a savepoint. So there a claim sets no limit of its own.
   */
  private survivesTimeouts = true;

  async claim(query: SqlQuery, claim: RowClaim): Promise<KeyRow | undefined> {
    try {
      if (await this.insert(query, claim, 'keep')) return rowOf(claim);
      // This read spares most replays the row lock that the next statement takes, even on a live row.
      const isLive = `AND expires_at > ${this.dialect.now} AND current_setting('transaction_isolation') <> 'serializable'`;
      const live = await this.read(query, claim.key, isLive);
      if (live) return toKeyRow(live);
      if (await this.insert(query, claim, 'replace')) return rowOf(claim);
      return await this.readLocked(query, claim.key);
    } catch (error) {
      // The wait was ended by our `lock_timeout`, or by a shorter `statement_timeout` of the app's.
      if (!isLike(error, /^(55P03|57014)$/)) throw error;
      // The timeout has aborted the transaction, which for `context.once` is the app's own.
      if (claim.content === 'result') await this.execute(query, `ROLLBACK TO ${SAVEPOINT}`);
      return undefined;
    }
  }

  async sessionWaitMs(query: SqlQuery): Promise<number> {
    const sql =
      "SELECT setting FROM pg_settings WHERE name IN ('lock_timeout', 'statement_timeout')";
    const limits = await this.select(query, sql);
    return Math.min(...limits.map(({ setting }) => Number(setting) || Infinity));
  }

  async deleteExpired(query: SqlQuery, limit: number): Promise<PrunedBatch> {
    const { sql } = this.table;
    // Without ORDER BY, the planner expects to meet enough expired rows soon, and reads the whole table.
    const ids = `SELECT id FROM ${sql} WHERE expires_at <= ${this.dialect.now} ORDER BY expires_at LIMIT ${limit} FOR UPDATE SKIP LOCKED`;
    const remove = `DELETE FROM ${sql} WHERE id = ANY (ARRAY(${ids})) RETURNING id`;
    try {
      const { length } = await this.select(query, remove);
      return { found: length, deleted: length };
    } catch (error) {
      // The database's default is above READ COMMITTED, and another provider has just deleted these rows.
      if (this.isContention(error)) return { found: 0, deleted: 0 };
      throw error;
    }
  }

  /**
   * One statement makes the table and its index, so no call can come between them and hold up the index.
   * A provider that loses the race is told of a duplicate, and then touches neither.
   */
  override async create(query: SqlQuery): Promise<void> {
    const [table, index] = this.dialect.definition(this.table);
    const onDuplicate =
      'EXCEPTION WHEN duplicate_table OR duplicate_object OR unique_violation THEN NULL';
    const steps = [table.replace(' IF NOT EXISTS', ''), index, onDuplicate];
    await query(`DO 'BEGIN ${steps.join('; ')}; END'`, []);
  }

  /** The savepoint is also what a claim goes back to. It ends with the transaction. */
  protected async isInTransaction(query: SqlQuery): Promise<boolean> {
    const isOutside = (error: unknown): boolean => isLike(error, /^25P01$/);
    const setSavepoint = async (): Promise<void> => {
      if (isFromPostgresJs(await this.execute(query, SAVEPOINT))) this.survivesTimeouts = false;
    };
    return !(await failsWith(setSavepoint(), isOutside));
  }

  /** If our row is gone, this inserts one. That has no result and has expired already, so it holds no key. */
  protected async store(query: SqlQuery, claim: RowClaim, text: string): Promise<boolean> {
    const { key, fingerprint, owner } = claim;
    const sql = this.remembered(
      claim.content,
      () =>
        `${this.insertOf(claim, '0')} ON CONFLICT (id) DO UPDATE SET result = ? WHERE "${this.table.name}".owner = excluded.owner RETURNING expires_at AS expiry`,
    );
    const [row] = await this.select(query, sql, [key, fingerprint, owner, text]);
    if (Number(row?.expiry) > 0) return true;
    // A transactional handler's statement may have been its last. Pruning then deletes the row.
    if (claim.content === 'result') await this.withdraw(query, claim);
    return false;
  }

  protected isMissingTable(error: unknown): boolean {
    return isLike(error, /^42P01$/);
  }

  protected catalogQuery(search: TableSearch): string {
    const { schema, sql } = this.table;
    // A user who may not create in the first schema can only mean the table that the path leads to.
    const prefix =
      search === 'first-schema' && !schema
        ? "CASE WHEN has_schema_privilege(current_schema(), 'CREATE') THEN quote_ident(current_schema()) || '.' ELSE '' END || "
        : '';
    const table = `to_regclass(${prefix}'${sql}')`;
    const indexes = `SELECT count(*) FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[0] WHERE indrelid = ${table} AND indisvalid AND attname = 'expires_at'`;
    return `SELECT count(${table}) AS tables, (${indexes}) AS indexes`;
  }

  /** Resolves to whether it wrote the row. `onExpired` says what becomes of an expired row with the key. */
  private async insert(query: SqlQuery, claim: RowClaim, onExpired: OnExpired): Promise<boolean> {
    const { key, fingerprint, owner, content, ttlMs, mayDeadlock } = claim;
    const stepMs = mayDeadlock ? DEADLOCK_WAIT_MS : WAIT_MS;
    const isLimited = this.survivesTimeouts || content === 'reply';
    const limit = isLimited ? `'${stepMs}'` : APPS_LIMIT;
    const variant = `${content} ${ttlMs} ${limit} ${onExpired}`;
    const sql = this.remembered(variant, () => this.limitedInsertOf(claim, limit, onExpired));
    if ((await this.select(query, sql, [key, fingerprint, owner])).length > 0) return true;
    await this.execute(query, `SELECT ${RESTORE_LIMIT}`);
    return false;
  }

  private limitedInsertOf(claim: RowClaim, limit: string, onExpired: OnExpired): string {
    const setLimit = `set_config('lock_timeout', ${limit}, true)`;
    // Neither function gives NULL. The CASE only fixes the order in which they run.
    const expiresAt = `CASE WHEN ${SAVE_LIMIT} IS NULL THEN 0 WHEN ${setLimit} IS NULL THEN 0 ELSE ${this.expiryOf(claim)} END`;
    const onConflict = onExpired === 'keep' ? 'ON CONFLICT (id) DO NOTHING' : this.replacingExpired;
    return `${this.insertOf(claim, expiresAt)} ${onConflict} RETURNING ${RESTORE_LIMIT}`;
  }

  private remembered(variant: string, write: () => string): string {
    if (!this.texts.has(variant)) this.texts.set(variant, this.withPlaceholders(write()));
    return this.texts.get(variant)!;
  }
}
