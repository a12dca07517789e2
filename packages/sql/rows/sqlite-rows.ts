import type { KeyRow, RowClaim, SqlQuery } from '../../core/index.js';
import { hasMessage } from '../sql-errors.js';
import {
  failsWith,
  type PrunedBatch,
  rowOf,
  TableRows,
  type TableSearch,
  type TableState,
} from './table-rows.js';

/** SQLite has one writer at a time. So a claim never waits for a row: it is told that the database is busy. */
export class SqliteRows extends TableRows {
  async claim(query: SqlQuery, claim: RowClaim): Promise<KeyRow> {
    const { key, fingerprint, owner } = claim;
    const sql = `${this.insertOf(claim, this.expiryOf(claim))} ${this.replacingExpired} RETURNING id`;
    const written = await this.select(query, sql, [key, fingerprint, owner]);
    return written.length > 0 ? rowOf(claim) : this.readLocked(query, key);
  }

  sessionWaitMs(): Promise<number> {
    return Promise.resolve(Infinity);
  }

  async deleteExpired(query: SqlQuery, limit: number): Promise<PrunedBatch> {
    const { sql } = this.table;
    const ids = `SELECT id FROM ${sql} WHERE expires_at <= ${this.dialect.now} ORDER BY expires_at LIMIT ${limit}`;
    // Even a DELETE that finds nothing needs the one write lock.
    if ((await this.select(query, ids)).length === 0) return { found: 0, deleted: 0 };
    const { length } = await this.select(
      query,
      `DELETE FROM ${sql} WHERE id IN (${ids}) RETURNING id`,
    );
    return { found: length, deleted: length };
  }

  /** The index is made by a second statement, so a table without one may only be half made. */
  override async inspect(query: SqlQuery, search: TableSearch): Promise<TableState> {
    return (await super.inspect(query, search)) === 'ready' ? 'ready' : 'missing';
  }

  /** SQLite refuses a BEGIN within a transaction. If it succeeds there was none, and ours is ended again. */
  protected async isInTransaction(query: SqlQuery): Promise<boolean> {
    const isWithin = (error: unknown): boolean => hasMessage(error, /within a transaction/);
    if (await failsWith(this.execute(query, 'BEGIN'), isWithin)) return true;
    await this.execute(query, 'ROLLBACK');
    return false;
  }

  protected async store(query: SqlQuery, { key, owner }: RowClaim, text: string): Promise<boolean> {
    const sql = `UPDATE ${this.table.sql} SET result = ? WHERE id = ? AND owner = ? RETURNING id`;
    return (await this.select(query, sql, [text, key, owner])).length > 0;
  }

  protected isMissingTable(error: unknown): boolean {
    return hasMessage(error, /no such table/);
  }

  protected catalogQuery(): string {
    const { schema, name } = this.table;
    const inSchema = schema ? `, '${schema}'` : '';
    const tables = `SELECT count(*) FROM pragma_table_info('${name}'${inSchema})`;
    const indexes = `SELECT count(*) FROM pragma_index_list('${name}'${inSchema}) AS list, pragma_index_info(list.name${inSchema}) AS info WHERE info.seqno = 0 AND info.name = 'expires_at'`;
    return `SELECT (${tables}) AS tables, (${indexes}) AS indexes`;
  }
}
