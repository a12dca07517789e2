import type { SqlQuery } from '../../core/index.js';
import type { Database } from '../database.js';
import { dialectOf, hasMethods, type PoolSizeOptions, readPoolSize } from './arguments.js';
import { type KyselyConnection, watchConnection } from './kysely-connection.js';
import { closeIfSilent } from './transactions/close-if-silent.js';
import { Fence } from './transactions/fence.js';
import { overlay } from './transactions/overlay.js';
import { ignore } from './transactions/session.js';

export interface KyselyInstance<Trx = unknown> {
  transaction(): { execute(work: (trx: Trx) => Promise<unknown>): Promise<unknown> };
}

interface Provider {
  provideConnection<Result>(
    use: (connection: KyselyConnection) => Promise<Result>,
  ): Promise<Result>;
}

interface Executor extends Provider {
  readonly adapter: { readonly supportsMultipleConnections?: boolean };
  withConnectionProvider(provider: Provider): Executor;
}

interface Builder<Argument> {
  setIsolationLevel(level: string): Builder<Argument>;
  execute<Result>(use: (argument: Argument) => Promise<Result>): Promise<Result>;
}

interface Internals<Trx> {
  readonly isTransaction: boolean;
  getExecutor(): Executor;
  connection(): Builder<Internals<Trx>>;
  transaction(): Builder<Trx>;
}

const DIALECTS = {
  PostgresAdapter: 'postgres',
  MysqlAdapter: 'mysql',
  SqliteAdapter: 'sqlite',
} as const;

/**
 * A `Database` on a `Kysely` instance. `tx` is a `Transaction<DB>`. Kysely hides its pool, so give `poolSize`
 * unless the database is SQLite.
 */
export function fromKysely<Trx>(
  kysely: KyselyInstance<Trx>,
  options?: PoolSizeOptions,
): Database<Trx> {
  const db = kysely as unknown as Internals<Trx>;
  if (!hasMethods(db, 'getExecutor', 'connection') || db.isTransaction)
    throw new TypeError(
      'fromKysely needs the Kysely instance, and not a dialect or a transaction.',
    );
  if (!hasMethods(db.getExecutor(), 'provideConnection', 'withConnectionProvider'))
    throw new TypeError(
      'fromKysely does not know this release of Kysely. It supports 0.27 to 0.29.',
    );
  const dialect = dialectOf('fromKysely', db.getExecutor().adapter.constructor.name, DIALECTS);
  const poolSize = readPoolSize('fromKysely', options);
  return {
    dialect,
    poolSize: dialect === 'sqlite' ? 1 : poolSize,
    transaction: (work, { isolationLevel, timeoutMs }) =>
      db.connection().execute(async (pinned) => {
        const executor = pinned.getExecutor();
        const connection = await executor.provideConnection(async (lent) => lent);
        // Kysely would keep the connection until its BEGIN or ROLLBACK had settled. On one that has been
        // closed, mysql2 never settles it.
        executor.provideConnection = (use) => use(connection);
        const close = watchConnection(connection);
        // Straight to the connection, since a plugin such as CamelCasePlugin would rename the rows' fields.
        const execute = (sql: string, parameters: string[] = []): Promise<unknown> =>
          connection.executeQuery({ sql, parameters, query: { kind: 'RawNode' }, queryId: {} });
        const discard = async (): Promise<void> => {
          close?.();
          // This fails once the driver has seen the socket close, and so will tell its pool.
          await execute('SELECT 1').catch(ignore);
        };
        const fence = new Fence(dialect, execute);
        const query: SqlQuery = (sql, params) => fence.run(sql, () => execute(sql, params));
        fenceTransactions(executor, connection, fence);

        let builder = pinned.transaction();
        if (isolationLevel && dialect !== 'sqlite')
          builder = builder.setIsolationLevel(isolationLevel);
        let hasBegun = false;
        let failure: { error: unknown } | undefined;
        const transaction = builder.execute(async (trx) => {
          hasBegun = true;
          try {
            return await fence.around(() => work(trx, query));
          } catch (error) {
            failure = { error };
            if (close && fence.isBusy) {
              close();
              fence.interrupt();
            }
            await fence.idle();
            throw error;
          }
        });
        try {
          return await closeIfSilent(transaction, timeoutMs, close && discard);
        } catch (error) {
          // A BEGIN that pg's `query_timeout` has given up on still runs. Kysely would give the connection back,
          // and whatever the app then wrote on it would seem to succeed, and never be committed.
          const mayStillBegin = !hasBegun;
          // If ROLLBACK fails too, as it does under pg's `query_timeout`, Kysely throws that error in place
          // of the first, and would give the connection back with its transaction open.
          const hasRollbackFailed = failure !== undefined && error !== failure.error;
          if (mayStillBegin || hasRollbackFailed || fence.isOnReadOnlyServer) await discard();
          throw failure ? failure.error : error;
        }
      }),
  };
}

/**
 * Fences the transactions that are made from `executor`, which serves this one call. Kysely sends its own
 * BEGIN, COMMIT and ROLLBACK to the connection itself, so those pass.
 */
function fenceTransactions(executor: Executor, connection: KyselyConnection, fence: Fence): void {
  const fenced = overlay(connection, {
    executeQuery: (...args: Parameters<KyselyConnection['executeQuery']>) =>
      fence.run(args[0].sql, () => connection.executeQuery(...args)),
    streamQuery(...args: Parameters<KyselyConnection['streamQuery']>) {
      fence.checkStream(args[0].sql);
      return connection.streamQuery(...args);
    },
  });
  const derive = executor.withConnectionProvider.bind(executor);
  executor.withConnectionProvider = () => derive({ provideConnection: (use) => use(fenced) });
}
