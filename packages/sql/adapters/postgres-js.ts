import type { Database } from '../database.js';
import { Fence } from './transactions/fence.js';
import { isolationClause } from './transactions/session.js';

interface PendingQuery extends PromiseLike<unknown> {
  values(): PromiseLike<unknown>;
}

interface Sql {
  readonly options: { readonly max: number };
  unsafe(sql: string, params?: unknown[]): PendingQuery;
  begin<Result>(mode: string, work: (scoped: Sql) => Promise<Result>): Promise<Result>;
}

/** As much of postgres.js as Drizzle uses in a transaction. */
interface FencedSql {
  readonly unsafe: (sql: string, params?: unknown[]) => PendingQuery;
  savepoint(work: (client: FencedSql) => unknown): Promise<unknown>;
}

/** The driver under `drizzle-orm/postgres-js`. It is not exported, since `tx` is not a whole `sql`. */
export function fromPostgresJs(sql: Sql): Database<FencedSql> {
  return {
    dialect: 'postgres',
    poolSize: sql.options.max,
    async transaction(work, { isolationLevel }) {
      const { result } = await sql.begin(isolationClause(isolationLevel), async (scoped) => {
        const fence = new Fence('postgres', async (text) => scoped.unsafe(text));
        const client = fenceSql(scoped, fence);
        return { result: await fence.around(() => work(client, client.unsafe)) };
      });
      return result;
    },
  };
}

function fenceSql(scoped: Sql, fence: Fence): FencedSql {
  let savepoints = 0;
  const client: FencedSql = {
    // Like postgres.js's own, the statement runs only once it is awaited.
    unsafe: (sql, params) => ({
      // oxlint-disable-next-line unicorn/no-thenable
      then: (...handlers) => fence.run(sql, () => scoped.unsafe(sql, params)).then(...handlers),
      values: () => fence.run(sql, () => scoped.unsafe(sql, params).values()),
    }),
    async savepoint(work) {
      savepoints++;
      const name = `nestwire_${savepoints}`;
      await client.unsafe(`SAVEPOINT ${name}`);
      try {
        return await work(client);
      } catch (error) {
        await client.unsafe(`ROLLBACK TO SAVEPOINT ${name}`);
        throw error;
      }
    },
  };
  return client;
}
