import {
  type KeyRow,
  type KeyRows,
  KeyTableError,
  type RowClaim,
  type RowContent,
  type SqlQuery,
} from '../../core/index.js';
import type { Dialect, TableName } from '../dialects.js';
import { describeError, hasCode, isLike, redact } from '../sql-errors.js';
import { findRows, NO_ROWS, requireRows, type Row, textOf } from './results.js';

/** Release 0.3 knows only format 1. It refuses a key whose row has another, and so never runs that key again. */
export const FORMATS: Readonly<Record<RowContent, number>> = { result: 1, reply: 2 };

export const OUTSIDE_TRANSACTION =
  'The query given to context.once() is not in a transaction, so the key would not be committed with the work. Pass the query function of the transaction, and not of the pool.';
const TRANSACTION_ENDED =
  'The transaction of the key ended while its work was running, so the key has not been stored with the work.';
const TABLE_OUT_OF_SIGHT =
  "The key table was there for the claim, but not after the work. If the work changes the search_path, or the database in use, put the schema in the table's name, as in 'public.nestwire_keys'.";

export type TableState = 'missing' | 'unindexed' | 'ready';

/**
 * Where PostgreSQL looks for a table whose name has no schema: in all of the `search_path`, as a call does, or
 * only in its first schema, as `CREATE TABLE IF NOT EXISTS` does.
 */
export type TableSearch = 'whole-path' | 'first-schema';

/** One batch of pruning. `deleted` is less than `found` if other transactions had some of the rows. */
export interface PrunedBatch {
  readonly found: number;
  readonly deleted: number;
}

/**
 * The statements on one key table. Each database has a subclass. Whatever comes from a call is passed as a
 * parameter, and as text, which every driver binds in the same way. Each parameter is used once, and in
 * order, so an app can turn `$1` into `?` for Knex.
 *
 * The primary key does the locking. Suppose that two calls with one key arrive together. The first inserts
 * the row, does its work, stores the result in the row, and commits. The second one's INSERT waits for that
 * transaction. After a commit it inserts nothing, and reads the first one's result. After a rollback it
 * inserts its own row, and does the work itself.
 */
export abstract class TableRows implements KeyRows {
  /** What our own statements have thrown. Any other error may be the app's own, whatever its code. */
  private readonly ownErrors = new WeakSet<object>();

  constructor(
    protected readonly dialect: Dialect,
    protected readonly table: TableName,
  ) {}

  abstract claim(query: SqlQuery, claim: RowClaim): Promise<KeyRow | undefined>;
  abstract sessionWaitMs(query: SqlQuery): Promise<number>;
  abstract deleteExpired(query: SqlQuery, limit: number): Promise<PrunedBatch>;
  /** False if the app passed its pool's query function, with which the key would commit before the work. */
  protected abstract isInTransaction(query: SqlQuery): Promise<boolean>;
  /** Writes the result into the claim's row. Resolves to false if that row is gone. */
  protected abstract store(query: SqlQuery, claim: RowClaim, text: string): Promise<boolean>;
  protected abstract isMissingTable(error: unknown): boolean;
  /** Reads the catalog, and so takes no lock on the table. It gives one row, of `tables` and `indexes`. */
  protected abstract catalogQuery(search: TableSearch): string;

  async requireTransaction(query: SqlQuery): Promise<void> {
    if (!(await this.isInTransaction(query))) throw new KeyTableError(OUTSIDE_TRANSACTION);
  }

  beginOnce(query: SqlQuery): Promise<void> {
    return this.requireTransaction(query);
  }

  async complete(query: SqlQuery, claim: RowClaim, result: Uint8Array): Promise<void> {
    const text = Buffer.from(result).toString('base64');
    const isStored = await this.store(query, claim, text).catch((error: unknown) => {
      redact(error, text);
      if (!(error instanceof KeyTableError) || error.cause === undefined) throw error;
      throw new KeyTableError(TABLE_OUT_OF_SIGHT, { cause: error.cause });
    });
    if (!isStored) throw new KeyTableError(TRANSACTION_ENDED);
  }

  async withdraw(query: SqlQuery, { key, owner }: Pick<RowClaim, 'key' | 'owner'>): Promise<void> {
    const sql = `DELETE FROM ${this.table.sql} WHERE id = ? AND owner = ?`;
    await this.execute(query, sql, [key, owner]);
  }

  /** A write that changes and locks no row. A replica refuses it, and on SQLite it takes the write lock. */
  async requireWritable(query: SqlQuery): Promise<void> {
    await this.execute(query, `UPDATE ${this.table.sql} SET result = NULL WHERE 1 = 0`);
  }

  async forget(query: SqlQuery, key: string): Promise<boolean> {
    const row = await this.read(query, key);
    if (row) await this.withdraw(query, { key, owner: textOf(row.owner) });
    return row !== undefined;
  }

  /** A `query` that is only meant for DDL may give no rows. Then the table counts as missing. */
  async inspect(query: SqlQuery, search: TableSearch): Promise<TableState> {
    const row = findRows(await query(this.catalogQuery(search), []))?.at(0);
    if (!(Number(row?.tables) > 0)) return 'missing';
    return Number(row?.indexes) > 0 ? 'ready' : 'unindexed';
  }

  async create(query: SqlQuery): Promise<void> {
    for (const statement of this.dialect.definition(this.table)) await query(statement, []);
  }

  isContention(error: unknown): boolean {
    const matches = this.ownErrors.has(error as object) ? isLike : hasCode;
    return matches(error, this.dialect.contention);
  }

  isRefusedCommit(error: unknown): boolean {
    return hasCode(error, this.dialect.refusedCommit);
  }

  describe(error: unknown): string {
    return describeError(error);
  }

  /** It takes the key, the fingerprint and the owner as parameters, unless `values` gives them as SQL. */
  protected insertOf({ content }: RowClaim, expiresAt: string, values = ['?', '?', '?']): string {
    const [key, fingerprint, owner] = values;
    return `INSERT INTO ${this.table.sql} (id, format, fingerprint, owner, expires_at) VALUES (${key}, ${FORMATS[content]}, ${fingerprint}, ${owner}, ${expiresAt})`;
  }

  protected expiryOf({ ttlMs }: RowClaim): string {
    return `${this.dialect.now} + ${Math.ceil(ttlMs)}`;
  }

  /** Ends an INSERT on PostgreSQL or SQLite, so that it takes the place of a row that has expired. */
  protected get replacingExpired(): string {
    return `ON CONFLICT (id) DO UPDATE SET format = excluded.format, fingerprint = excluded.fingerprint, owner = excluded.owner, result = NULL, expires_at = excluded.expires_at WHERE "${this.table.name}".expires_at <= ${this.dialect.now}`;
  }

  /** `ending` follows the condition on the key. */
  protected async read(query: SqlQuery, key: string, ending = ''): Promise<Row | undefined> {
    const sql = `SELECT format, fingerprint, owner, result FROM ${this.table.sql} WHERE id = ? ${ending}`;
    return (await this.select(query, sql.trimEnd(), [key])).at(0);
  }

  /** For a row that this transaction has locked. If it seems to be gone, `query` is not giving its rows. */
  protected async readLocked(query: SqlQuery, key: string, ending?: string): Promise<KeyRow> {
    const row = await this.read(query, key, ending);
    if (!row) throw new KeyTableError(NO_ROWS);
    return toKeyRow(row);
  }

  protected async select(query: SqlQuery, sql: string, params?: string[]): Promise<Row[]> {
    return requireRows(await this.execute(query, sql, params));
  }

  protected async execute(query: SqlQuery, sql: string, params: string[] = []): Promise<unknown> {
    try {
      return await query(this.withPlaceholders(sql), params);
    } catch (cause) {
      if (typeof cause === 'object' && cause !== null) this.ownErrors.add(cause);
      if (!this.isMissingTable(cause)) throw cause;
      throw new KeyTableError(
        `The key table ${this.table.sql} does not exist. Run keyTable.create(query), or put keyTable.schema into a migration.`,
        { cause },
      );
    }
  }

  /** Our statements are written with `?`, and PostgreSQL wants `$1`, `$2` and so on. */
  protected withPlaceholders(sql: string): string {
    let count = 0;
    return sql.replaceAll('?', () => {
      count++;
      return this.dialect.parameter(count);
    });
  }
}

/** The row that a claim has just written. */
export function rowOf({ fingerprint, owner, content }: RowClaim): KeyRow {
  return { fingerprint, owner, content, result: undefined };
}

export function toKeyRow({ format, fingerprint, owner, result }: Row): KeyRow {
  const content = (['result', 'reply'] as const).find((each) => FORMATS[each] === Number(format));
  if (!content)
    throw new KeyTableError(
      "The key's row is from a later release of nestwire. Upgrade this provider.",
    );
  return {
    fingerprint: textOf(fingerprint),
    owner: textOf(owner),
    content,
    result: result === null ? undefined : Buffer.from(textOf(result), 'base64'),
  };
}

/** Resolves to whether `step` failed in the expected way. Any other error is passed on. */
export function failsWith(
  step: Promise<unknown>,
  isExpected: (error: unknown) => boolean,
): Promise<boolean> {
  return step.then(
    () => false,
    (error: unknown) => {
      if (isExpected(error)) return true;
      throw error;
    },
  );
}
