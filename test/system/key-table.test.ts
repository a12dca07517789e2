import { KeyTable } from 'nestwire/sql';
import type { Pool as MySqlPool } from 'mysql2/promise';
import type { Pool as PgPool } from 'pg';
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { openShop, type TestDatabase } from '../contracts/key-table-shop.js';
import { addRows, upkeepContract } from '../contracts/key-table-upkeep.contract.js';
import { waitingContract } from '../contracts/key-table-waiting.contract.js';
import { keyTableContract } from '../contracts/key-table.contract.js';
import { startMariaDb, startMySql, startPgBouncer, startPostgres } from '../support/databases.js';
import { gate } from '../support/waiting.js';

const [postgres, mariaDb, mySql] = await Promise.all([
  startPostgres(),
  startMariaDb(),
  startMySql(),
]);
const bouncer = await startPgBouncer(postgres.url);
afterAll(() => Promise.all([bouncer, postgres, mariaDb, mySql].map((each) => each.close())));
await postgres.pool.query('CREATE SCHEMA billing');
for (const { pool } of [mariaDb, mySql]) await pool.query('CREATE DATABASE billing');
const levels = ['READ COMMITTED', 'READ UNCOMMITTED', 'REPEATABLE READ', 'SERIALIZABLE'];

function onPostgres(pool: PgPool): TestDatabase {
  return {
    dialect: 'postgres',
    schema: 'billing',
    levels,
    query: (sql, params) => pool.query(sql, params),
    rows: async (sql) => (await pool.query(sql)).rows,
    async connect() {
      const client = await pool.connect();
      return { query: (sql, params) => client.query(sql, params), release: () => client.release() };
    },
    begin: (level) => [`BEGIN ISOLATION LEVEL ${level}`],
  };
}

/** With `execute` every statement of nestwire's is prepared, as Prisma does it. */
function onMySql(pool: MySqlPool, method: 'query' | 'execute'): TestDatabase {
  const methodFor = (sql: string) => (/^(BEGIN|COMMIT|ROLLBACK)$/.test(sql) ? 'query' : method);
  return {
    dialect: 'mysql',
    schema: 'billing',
    levels: ['REPEATABLE READ', 'READ COMMITTED', 'READ UNCOMMITTED', 'SERIALIZABLE'],
    query: (sql, params) => (pool as any)[method](sql, params),
    rows: async (sql) => (await pool.query(sql))[0] as any[],
    async connect() {
      const client: any = await pool.getConnection();
      return {
        query: (sql, params) => client[methodFor(sql)](sql, params),
        release: () => client.release(),
      };
    },
    begin: (level) => [`SET TRANSACTION ISOLATION LEVEL ${level}`, 'BEGIN'],
  };
}

describe.each([
  ['PostgreSQL', onPostgres(postgres.pool)],
  ['MariaDB', onMySql(mariaDb.pool, 'query')],
  ['MySQL, with prepared statements', onMySql(mySql.pool, 'execute')],
])('on %s', (_, database) => {
  keyTableContract(database);
  upkeepContract(database);
  waitingContract(database);
});

describe('through PgBouncer', () => waitingContract(onPostgres(bouncer.pool)));

describe('on PostgreSQL alone', () => {
  const database = onPostgres(postgres.pool);

  test('create needs no right to create anything, once the table exists', async () => {
    const { table, keyTable, transaction } = await openShop(database);
    await database.query(`CREATE ROLE ${table}_user`, []);
    await transaction(async (query) => {
      await query(`SET LOCAL ROLE ${table}_user`, []);
      await keyTable.create(query);
    });
    const created = transaction(async (query) => {
      await query(`SET LOCAL ROLE ${table}_user`, []);
      await new KeyTable({ dialect: 'postgres', table: 'forbidden' }).create(query);
    });
    await expect(created).rejects.toThrow('permission denied');
  });

  test('create does not miss the index of a table that is newer than its snapshot', async () => {
    const { table, transaction } = await openShop(database, 'REPEATABLE READ');
    const keyTable = new KeyTable({ dialect: 'postgres', table: `${table}_late` });
    const warn = vi.spyOn(process, 'emitWarning');
    onTestFinished(() => warn.mockRestore());
    await transaction(async (query) => {
      await query('SELECT 1', []);
      await keyTable.create(database.query);
      await keyTable.create(query);
    });
    expect(warn).not.toHaveBeenCalled();
  });

  test('once needs only the rights that the manual lists', async () => {
    const { table, start, transaction } = await openShop(database);
    const grant = `GRANT SELECT, INSERT, UPDATE, DELETE ON ${table} TO ${table}_app`;
    await database.query(`CREATE ROLE ${table}_app; ${grant}`, []);
    const { client } = await start((_: unknown, context: any) =>
      transaction(async (query) => {
        await query(`SET LOCAL ROLE ${table}_app`, []);
        return context.once(query, () => 'paid');
      }),
    );
    for (const _ of [1, 2])
      expect(await client.call('order', 0, { idempotencyKey: 'k' })).toBe('paid');
  });

  test.each([
    ['create', true, ['tenant', 'public']],
    ['create', false, ['public']],
    ['the module', true, ['public']],
  ])(
    '%s, where the path leads to a table in public (may create: %s)',
    async (by, mayCreate, expected) => {
      const { table, keyTable, transaction } = await openShop(database);
      const tenant = `tenant_${table}`;
      await database.query(`CREATE SCHEMA ${tenant}; CREATE ROLE ${tenant}`, []);
      await database.query(
        `GRANT ${mayCreate ? 'ALL' : 'USAGE'} ON SCHEMA ${tenant} TO ${tenant}`,
        [],
      );
      await transaction(async (query) => {
        await query(`SET LOCAL ROLE ${tenant}; SET LOCAL search_path = ${tenant}, public`, []);
        await (by === 'create'
          ? keyTable.create(query)
          : (keyTable as any).ensure(query, 'whole-path'));
      });
      const found = await database.rows(
        `SELECT left(schemaname, 6) AS name FROM pg_tables WHERE tablename = '${table}' ORDER BY 1 DESC`,
      );
      expect(found.map(({ name }) => name)).toEqual(expected);
    },
  );

  test('two calls can claim their keys at once in one transaction', async () => {
    const { start, transaction, insert, orders } = await openShop(database);
    const contexts: any[] = [];
    const both = gate();
    const shared = both.opened.then(() =>
      transaction((query) =>
        Promise.all(contexts.map((context) => context.once(query, () => insert(query)))),
      ),
    );
    const { client } = await start(async (_: unknown, context: any) => {
      if (contexts.push(context) === 2) both.open();
      await shared;
    });
    await Promise.all(
      ['a', 'b'].map((idempotencyKey) => client.call('order', 0, { idempotencyKey })),
    );
    expect(await orders()).toHaveLength(2);
  });

  test('pruning reads no live rows', async () => {
    const { table, keyTable, transaction } = await openShop(database);
    await addRows(database.query, table, 'live', 20_000, 9e12);
    await addRows(database.query, table, 'old', 6000, 5);
    await database.query(`ANALYZE ${table}`, []);
    const { rows }: any = await transaction(async (query) => {
      await keyTable.deleteExpired(query, { batchSize: 50, maxBatches: 1 });
      const stats = 'SELECT seq_tup_read::int AS read FROM pg_stat_xact_user_tables';
      return query(`${stats} WHERE relname = '${table}'`, []);
    });
    expect(rows).toEqual([{ read: 0 }]);
  });

  test('a repeat gets 409 under a statement_timeout that is shorter than a step', async () => {
    const { start, transaction, ordering } = await openShop(database);
    const [working, done] = [gate(), gate()];
    const holder = await start(ordering(() => (working.open(), done.opened)));
    const { client } = await start((_: unknown, context: any) =>
      transaction(async (query) => {
        await query('SET LOCAL statement_timeout = 200', []);
        return context.once(query, () => 'second');
      }),
    );
    const first = holder.client.call('order', 0, { idempotencyKey: 'k' });
    await working.opened;
    const told = await client.failure('order', 0, { idempotencyKey: 'k' }).finally(done.open);
    expect(told).toMatchObject({ statusCode: 409 });
    await first;
  });

  test('a repeat that holds a lock which the first run needs is found to be in a deadlock', async () => {
    const { start, transaction, table } = await openShop(database);
    const [working, locked] = [gate(), gate()];
    const lock = `LOCK TABLE ${table}_prices`;
    const { client } = await start((_: unknown, context: any) =>
      transaction(async (query) => {
        // The first run never looks for the deadlock itself.
        await query("SET LOCAL deadlock_timeout = '1h'", []);
        return context.once(query, async () => {
          working.open();
          await locked.opened;
          await query(lock, []);
          return 'first';
        });
      }),
    );
    const other = await start((_: unknown, context: any) =>
      transaction(async (query) => {
        await query(lock, []);
        locked.open();
        return context.once(query, () => 'second');
      }),
    );
    const first = client.call('order', 0, { idempotencyKey: 'k' });
    await working.opened;
    const second = other.client.call('order', 0, { idempotencyKey: 'k' });
    expect(await Promise.all([first, second])).toEqual(['first', 'first']);
  });
});
