import { randomUUID } from 'node:crypto';
import { Idempotent, type IdempotentOptions, type WireContext } from 'nestwire';
import { KeyTable, type SqlDialect, type SqlQuery } from 'nestwire/sql';
import { startHandlers } from '../support/apps.js';

export interface TestDatabase {
  dialect: SqlDialect;
  /** A schema that exists, for a qualified name. */
  schema: string;
  /** Its isolation levels. */
  levels: string[];
  /** Outside any transaction. */
  query: SqlQuery;
  rows(sql: string): Promise<any[]>;
  connect(): Promise<{ query: SqlQuery; release(): void }>;
  begin(level: string): string[];
}

/** Makes a key table and a table of orders, and gives what a test builds its handlers from. */
export async function openShop(database: TestDatabase, level = database.levels[0]) {
  const table = `keys_${randomUUID().slice(0, 8)}`;
  const keyTable = new KeyTable({ dialect: database.dialect, table });
  await Promise.all([1, 2, 3].map(() => keyTable.create(database.query)));
  await database.query(`CREATE TABLE ${table}_orders (run integer)`, []);
  await database.query(`CREATE TABLE ${table}_prices (cents integer)`, []);
  let runs = 0;

  async function transaction<T>(work: (query: SqlQuery) => Promise<T>) {
    const connection = await database.connect();
    try {
      for (const statement of database.begin(level)) await connection.query(statement, []);
      const result = await work(connection.query);
      await connection.query('COMMIT', []);
      return result;
    } catch (error) {
      await Promise.resolve(connection.query('ROLLBACK', [])).catch(() => undefined);
      throw error;
    } finally {
      connection.release();
    }
  }
  const insert = async (query: SqlQuery) => {
    const run = ++runs;
    await query(`INSERT INTO ${table}_orders VALUES (${run})`, []);
    return run;
  };
  /** A handler that orders within `once`, and then gives what `finish` does. */
  const ordering =
    (finish: (run: number) => unknown = (run) => run, options?: object) =>
    (_: unknown, context: WireContext) =>
      transaction(async (query) => {
        // An earlier read fixes the snapshot, as a real handler's would.
        await query(`SELECT count(*) FROM ${table}_prices`, []);
        return context.once(query, async () => finish(await insert(query)), options);
      });
  const keyed = (options?: IdempotentOptions) => Idempotent({ keyTable, ...options });
  const start = (
    handler: any = ordering(),
    options?: IdempotentOptions,
    ...outer: MethodDecorator[]
  ) => startHandlers({ order: [...outer, keyed(options), handler] });
  const orders = async () =>
    (await database.rows(`SELECT run FROM ${table}_orders`)).map(({ run }) => run);
  return { table, keyTable, keyed, transaction, insert, ordering, start, orders };
}
