import {
  type KeyRow,
  type KeyRows,
  KeyTableError,
  type RowClaim,
  type RowContent,
  type SqlQuery,
} from '../core/index.js';
import type { Dialect, TableName } from './dialects.js';
import { describeError, hasCode, hasMessage } from './sql-errors.js';

/** Release 0.3 knows only format 1. It refuses a key whose row has another, and so never runs that key again. */
const FORMATS: Readonly<Record<RowContent, number>> = { result: 1, reply: 2 };
/**
 * An INSERT can meet a row that has expired, or that is pruned before it is read, and is then tried again.
 * That cannot happen time after time. If it seems to, the app's `query` is not returning its rows.
 */
const MAX_INSERTS = 3;

const OUTSIDE_TRANSACTION =
  'The query given to context.once() is not in a transaction, so the key would not be committed with the work. Pass the query function of the transaction, and not of the pool.';
const TRANSACTION_ENDED =
  'The transaction of context.once() ended while its work was running, so the key has not been stored with the work.';
const NO_ROWS =
  'The query given to a KeyTable must resolve to its rows, as objects: in an array, in { rows }, or in [rows, fields].';

type Row = Record<string, unknown>;

/**
 * The statements on one key table. Whatever comes from a call is passed as a parameter, and as text,
 * which every driver binds in the same way.
 *
 * The primary key does the locking. Suppose that two calls with one key arrive together. The first inserts
 * the row, does its work, stores the result in the row, and commits. The second one's INSERT waits for that
 * transaction. After a commit it inserts nothing, and reads the first one's result. After a rollback it
 * inserts its own row, and does the work itself.
 */
export class TableRows implements KeyRows {
  constructor(
    private readonly dialect: Dialect,
    private readonly table: TableName,
  ) {}

  async requireTransaction(query: SqlQuery): Promise<void> {
    if (!(await this.dialect.isInTransaction((sql) => this.execute(query, sql), this.table)))
      throw new KeyTableError(OUTSIDE_TRANSACTION);
  }

  async claim(query: SqlQuery, claim: RowClaim): Promise<KeyRow> {
    const { dialect, table } = this;
    const { key, fingerprint, owner, ttlMs, content } = claim;
    const insert = `INSERT INTO ${table.sql} (id, format, fingerprint, owner, expires_at) VALUES (?, ${FORMATS[content]}, ?, ?, ${dialect.now} + ${Math.ceil(ttlMs)}) ${dialect.onDuplicate}`;
    for (let count = 0; count < MAX_INSERTS; count++) {
      if (await this.write(query, insert, [key, fingerprint, owner]))
        return { fingerprint, owner, content, result: undefined };
      const row = await this.read(query, key);
      // On MySQL `write` cannot tell that it inserted, so the row may be our own. Another's counts until it
      // expires, and after that it is deleted to make room.
      if (row && (textOf(row.owner) === owner || Number(row.live) === 1)) return readRow(row);
      await this.execute(
        query,
        `DELETE FROM ${table.sql} WHERE id = ? AND expires_at <= ${dialect.now}`,
        [key],
      );
    }
    throw new KeyTableError(NO_ROWS);
  }

  async complete(query: SqlQuery, { key, owner }: RowClaim, result: Uint8Array): Promise<void> {
    const mine = 'WHERE id = ? AND owner = ?';
    const text = Buffer.from(result).toString('base64');
    if (
      await this.write(query, `UPDATE ${this.table.sql} SET result = ? ${mine}`, [text, key, owner])
    )
      return;
    // Either this is MySQL, where `write` cannot tell, or the work rolled back and took our row with it.
    const found = await this.select(query, `SELECT id FROM ${this.table.sql} ${mine}`, [
      key,
      owner,
    ]);
    if (found.length === 0) throw new KeyTableError(TRANSACTION_ENDED);
  }

  async forget(query: SqlQuery, key: string): Promise<boolean> {
    const row = await this.read(query, key);
    if (row)
      await this.execute(query, `DELETE FROM ${this.table.sql} WHERE id = ? AND owner = ?`, [
        key,
        textOf(row.owner),
      ]);
    return row !== undefined;
  }

  /** Resolves to how many rows it found to delete. */
  async deleteExpired(query: SqlQuery, limit: number): Promise<number> {
    const expired = `FROM ${this.table.sql} WHERE expires_at <= ${this.dialect.now}`;
    // A DELETE by `expires_at` alone would lock a range of that index in MySQL, and hold up the calls that
    // are inserting keys. So the ids are read first, and the rows are deleted by id.
    const ids = (await this.select(query, `SELECT id ${expired} LIMIT ${limit}`)).map(({ id }) =>
      textOf(id),
    );
    if (ids.length > 0)
      await this.execute(
        query,
        `DELETE ${expired} AND id IN (${ids.map(() => '?').join(', ')})`,
        ids,
      );
    return ids.length;
  }

  isContention(error: unknown): boolean {
    return hasCode(error, this.dialect.contention);
  }

  isRefusedCommit(error: unknown): boolean {
    return hasCode(error, this.dialect.refusedCommit);
  }

  describe(error: unknown): string {
    return describeError(error);
  }

  async execute(query: SqlQuery, sql: string, params: string[] = []): Promise<unknown> {
    try {
      return await query(this.withPlaceholders(sql), params);
    } catch (cause) {
      const { missingTable } = this.dialect;
      if (!hasCode(cause, missingTable) && !hasMessage(cause, missingTable)) throw cause;
      throw new KeyTableError(
        `The key table ${this.table.sql} does not exist. Run keyTable.create(query), or put keyTable.schema into a migration.`,
        { cause },
      );
    }
  }

  /** Our statements are written with `?`, and PostgreSQL wants `$1`, `$2` and so on. */
  private withPlaceholders(sql: string): string {
    let count = 0;
    return sql.replaceAll('?', () => {
      count++;
      return this.dialect.parameter(count);
    });
  }

  /** Resolves to true if the write is known to have changed a row. Without `RETURNING` it is never known. */
  private async write(query: SqlQuery, sql: string, params: string[]): Promise<boolean> {
    if (this.dialect.hasReturning)
      return (await this.select(query, `${sql} RETURNING id`, params)).length > 0;
    await this.execute(query, sql, params);
    return false;
  }

  private async read(query: SqlQuery, key: string): Promise<Row | undefined> {
    const { now, hasReturning } = this.dialect;
    const sql = `SELECT format, fingerprint, owner, result, CASE WHEN expires_at > ${now} THEN 1 ELSE 0 END AS live FROM ${this.table.sql} WHERE id = ?${hasReturning ? '' : ' FOR UPDATE'}`;
    return (await this.select(query, sql, [key])).at(0);
  }

  private async select(query: SqlQuery, sql: string, params?: string[]): Promise<Row[]> {
    const rows = rowsIn(await this.execute(query, sql, params));
    const isRow = (row: unknown): boolean =>
      typeof row === 'object' && row !== null && !Array.isArray(row);
    if (Array.isArray(rows) && rows.every(isRow)) return rows as Row[];
    throw new KeyTableError(NO_ROWS);
  }
}

/** pg gives `{ rows }`, mysql2 gives `[rows, fields]`, and most others give the rows themselves. */
function rowsIn(result: unknown): unknown {
  if (!Array.isArray(result)) return (result as Row | undefined)?.rows;
  return Array.isArray(result[0]) ? result[0] : result;
}

function readRow({ format, fingerprint, owner, result }: Row): KeyRow {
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

/** Some drivers give a column with a binary collation as bytes. */
function textOf(value: unknown): string {
  return value instanceof Uint8Array ? Buffer.from(value).toString() : String(value);
}
