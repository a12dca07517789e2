import type { Database } from '../database.js';
import { hasMethods } from './arguments.js';
import { fromMysql2 } from './mysql2.js';
import { fromPg } from './pg.js';
import { fromPostgresJs } from './postgres-js.js';
import { fromSqlite } from './sqlite.js';

export interface DrizzleDatabase<Tx = unknown> {
  transaction(work: (tx: Tx) => never): unknown;
}

interface DrizzleSession {
  client: unknown;
  logger?: unknown;
  transaction<Tx>(work: (tx: Tx) => Tx): Tx | Promise<Tx>;
}

/** By the kind of Drizzle's session: the adapter for the driver under it. */
const DRIVERS: Readonly<Record<string, (client: never) => Database>> = {
  NodePgSession: fromPg,
  PostgresJsSession: fromPostgresJs,
  MySql2Session: fromMysql2,
  BetterSQLiteSession: fromSqlite,
};

/**
 * A `Database` on a Drizzle database, over node-postgres, postgres.js, mysql2 or better-sqlite3. `tx` is what
 * `db.transaction` would give.
 */
export function fromDrizzle<Tx>(db: DrizzleDatabase<Tx>): Database<Tx> {
  // `withReplicas` copies the fields of its primary, and so has that one's session.
  const { session } = Object(db) as { session?: DrizzleSession };
  if (!session || !hasMethods(db, 'transaction') || hasMethods(db, 'rollback'))
    throw new TypeError(
      'fromDrizzle needs the database that drizzle() returns, and not its pool or a transaction.',
    );
  const kind = String(Reflect.get(session.constructor, Symbol.for('drizzle:entityKind')));
  const adapt = DRIVERS[kind];
  if (!adapt)
    throw new TypeError(
      `fromDrizzle does not support the driver of ${kind}. It supports node-postgres, postgres-js, mysql2 and better-sqlite3. For another, write a Database of your own.`,
    );
  const driver = adaptClient(adapt, session.client);
  return {
    dialect: driver.dialect,
    poolSize: driver.poolSize,
    transaction: (work, options) =>
      driver.transaction(
        async (client, query) => work(await handleOn<Tx>(session, client), query),
        options,
      ),
  };
}

function adaptClient(adapt: (client: never) => Database, client: unknown): Database {
  try {
    return adapt(client as never);
  } catch (cause) {
    if (adapt === fromPostgresJs) throw cause;
    throw new TypeError(
      'fromDrizzle needs a database on a pool, as in drizzle(pool) or drizzle(url). One connection cannot be shared by calls.',
      { cause },
    );
  }
}

/**
 * Makes Drizzle's handle for a transaction that is already open on `client`. Drizzle's own `transaction`
 * leaks the connection if BEGIN fails, and commits at the first `await` on SQLite. Yet only it can make a
 * handle, so it is run on a client that does nothing, and the handle is then given the real one.
 */
async function handleOn<Tx>(session: DrizzleSession, client: unknown): Promise<Tx> {
  const own = Object.create(session) as DrizzleSession;
  own.logger = { logQuery: () => undefined };
  own.client = {
    query: async () => [{}],
    begin: (use: (client: unknown) => unknown) => use(client),
    transaction: (use: unknown) => ({ deferred: use }),
  };
  const tx = await own.transaction<Tx>((handle) => handle);
  own.client = client;
  delete own.logger;
  return tx;
}
