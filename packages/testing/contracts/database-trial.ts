// What the tests of the `Database` contract share.
import { fail } from 'node:assert';
import { randomUUID } from 'node:crypto';
import type { Database, IsolationLevel, SqlDialect, SqlQuery } from '../../sql/index.js';
import { same, until } from './contract.js';

export interface DatabaseUnderTest<Tx = unknown> {
  /** On a pool of 2 to 20 connections, unless it is SQLite. */
  readonly database: Database<Tx>;
  /** Runs a statement through the library's handle, as a handler would. It may give no rows. */
  execute(tx: Tx, sql: string): unknown;
  /**
   * Makes something from the handle that can insert `{ id }` into `table` later, such as a query builder or a
   * prepared statement, and returns a function that runs it.
   */
  prepareInsert?(tx: Tx, table: string, id: number): (() => unknown) | Promise<() => unknown>;
  /**
   * Runs a statement outside the adapter's pool, and gives its rows in an array. Its user must be allowed to
   * make tables, and to see and end the adapter's connections. For SQLite it is a second connection to the file.
   */
  observe(sql: string): unknown;
}

type Row = Record<string, unknown>;

/** Defines a test that gets a table of its own. With `dialects`, it does nothing on any other. */
export type DefineTrial<Tx> = (
  name: string,
  run: (trial: DatabaseTrial<Tx>) => Promise<void>,
  dialects?: readonly SqlDialect[],
) => void;

/** One test's table, and the ways to look at it. */
export class DatabaseTrial<Tx> {
  readonly table = `nestwire_test_${randomUUID().slice(0, 8)}`;

  constructor(readonly subject: DatabaseUnderTest<Tx>) {}

  get isPostgres(): boolean {
    return this.subject.database.dialect === 'postgres';
  }

  transaction<Result>(
    work: (tx: Tx, query: SqlQuery) => Promise<Result>,
    isolationLevel?: IsolationLevel,
  ): Promise<Result> {
    return this.subject.database.transaction(work, { isolationLevel, timeoutMs: 30_000 });
  }

  async execute(tx: Tx, sql: string): Promise<void> {
    await this.subject.execute(tx, sql);
  }

  insert(tx: Tx, id: number): Promise<void> {
    return this.execute(tx, `INSERT INTO ${this.table} (id) VALUES (${id})`);
  }

  async observe(sql: string): Promise<Row[]> {
    return (await this.subject.observe(sql)) as Row[];
  }

  /** Checks which rows have been committed. */
  async expectIds(...ids: number[]): Promise<void> {
    const rows = await this.observe(`SELECT id FROM ${this.table} ORDER BY id`);
    same(
      rows.map(({ id }) => Number(id)),
      ids,
    );
  }

  /** Checks that no connection was leaked, or given back broken or in a transaction, by using all at once. */
  async expectWholePool(): Promise<void> {
    const { poolSize = 2 } = this.subject.database;
    const count = Math.min(poolSize, 20);
    let open = 0;
    const hold = (index: number): Promise<void> =>
      this.transaction(async (tx) => {
        await this.insert(tx, 1000 + index);
        open++;
        await until('every connection of the pool', () => open === count);
        await this.execute(tx, `DELETE FROM ${this.table} WHERE id = ${1000 + index}`);
      });
    await Promise.all(Array.from({ length: count }, (_, index) => hold(index)));
  }

  async connectionId(query: SqlQuery): Promise<number> {
    const sql = `SELECT ${this.isPostgres ? 'pg_backend_pid()' : 'CONNECTION_ID()'} AS id`;
    return Number((await rowsOf(query(sql, [])))[0].id);
  }

  /** Ends a connection from the server's side, and waits until it has gone. */
  async endConnection(id: number): Promise<void> {
    await this.observe(this.isPostgres ? `SELECT pg_terminate_backend(${id})` : `KILL ${id}`);
    const sql = this.isPostgres
      ? `SELECT 1 FROM pg_stat_activity WHERE pid = ${id}`
      : `SELECT 1 FROM information_schema.processlist WHERE id = ${id}`;
    await until('the connection to end', async () => (await this.observe(sql)).length === 0);
  }

  /** A pool that has not yet seen the socket close may lend the dead connection, once. */
  async spendDeadConnection(): Promise<void> {
    await Promise.allSettled([this.transaction(async () => undefined)]);
  }

  /** Waits until that connection is running an INSERT, which another transaction's lock holds up. */
  async untilInserting(id: number): Promise<void> {
    const sql = this.isPostgres
      ? `SELECT 1 FROM pg_stat_activity WHERE pid = ${id} AND wait_event_type = 'Lock'`
      : `SELECT 1 FROM information_schema.processlist WHERE id = ${id} AND info LIKE 'INSERT%'`;
    await until('the INSERT to wait', async () => (await this.observe(sql)).length > 0);
  }
}

/** The rows of a statement, in whichever of its three shapes `SqlQuery` gave them. */
export async function rowsOf(pending: unknown): Promise<Row[]> {
  const result = await pending;
  const inner: unknown = Array.isArray(result) ? result[0] : (result as Row | undefined)?.rows;
  const rows = Array.isArray(inner) ? inner : result;
  if (!Array.isArray(rows)) fail('query must give rows: an array, { rows }, or [rows, fields].');
  return rows as Row[];
}

/** Resolves to the error that `step` throws or rejects with. */
export async function errorOf(what: string, step: () => unknown): Promise<unknown> {
  try {
    await step();
  } catch (error) {
    return error;
  }
  return fail(`${what} should have failed.`);
}
