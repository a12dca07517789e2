import type { SqlQuery } from '../../core/index.js';
import type { Database } from '../database.js';
import type { SqlDialect } from '../dialects.js';
import { hasMessage } from '../sql-errors.js';
import { dialectOf, hasMethods, type PoolSizeOptions, readPoolSize } from './arguments.js';
import { fromPrisma8, isPrisma8, PRISMA_LEVELS, type Prisma8Client } from './prisma-8.js';
import { Fence } from './transactions/fence.js';
import { ignore } from './transactions/session.js';

export interface PrismaClientLike<Tx = unknown> {
  $transaction(work: (tx: Tx) => Promise<unknown>): Promise<unknown>;
  $connect(): unknown;
}

interface Operation {
  readonly args: unknown;
  readonly query: (args: unknown) => PromiseLike<unknown>;
}

interface Client {
  readonly _activeProvider: string;
  readonly _engineConfig?: { readonly adapter?: DriverAdapter };
  /** The same transaction, without the last extension. */
  readonly $parent: Client;
  $extends(extension: object): Client;
  $queryRawUnsafe(sql: string, ...params: string[]): Promise<unknown>;
  $transaction<Result>(work: (tx: Client) => Promise<Result>, options: object): Promise<Result>;
}

interface DriverAdapter {
  readonly adapterName: string;
  readonly config?: { readonly max?: number };
}

const DIALECTS = { postgresql: 'postgres', mysql: 'mysql', sqlite: 'sqlite' } as const;
const PG_DEFAULT_POOL_SIZE = 10;
const MAX_TIMER_MS = 2 ** 31 - 1;

/**
 * A `Database` on Prisma 7's `PrismaClient`, where `tx` is a `Prisma.TransactionClient`, or on Prisma 8's
 * `postgres()`, where it is a `PostgresTransactionContext`. Give `poolSize` with Prisma 8, and on MySQL, since
 * Prisma hides it there.
 */
export function fromPrisma<Tx>(
  prisma: PrismaClientLike<Tx> | Prisma8Client<Tx>,
  options?: PoolSizeOptions,
): Database<Tx> {
  if (isPrisma8<Tx>(prisma)) return fromPrisma8(prisma, readPoolSize('fromPrisma', options));
  if (!hasMethods(prisma, '$transaction', '$extends'))
    throw new TypeError(
      "fromPrisma needs Prisma 7's PrismaClient or what Prisma 8's postgres() returns, and not a class or the client of a transaction.",
    );
  const client = prisma as unknown as Client;
  if (!client.$extends({}).$parent)
    throw new TypeError('fromPrisma does not know this release of Prisma. It supports 6 and 7.');
  const dialect = dialectOf('fromPrisma', client._activeProvider, DIALECTS);
  const poolSize = readPoolSize('fromPrisma', options) ?? poolSizeOf(client);
  return {
    dialect,
    poolSize: dialect === 'sqlite' ? 1 : poolSize,
    transaction(work, { isolationLevel, timeoutMs }) {
      let unfenced: Client;
      const fence = new Fence(dialect, (sql) => unfenced.$queryRawUnsafe(sql));
      const $allOperations = ({ args, query }: Operation): Promise<unknown> =>
        fence.run(rawTextOf(args), () => query(args));
      const settings = {
        isolationLevel:
          isolationLevel && dialect !== 'sqlite' ? PRISMA_LEVELS[isolationLevel] : undefined,
        maxWait: Math.min(timeoutMs, MAX_TIMER_MS),
        // nestwire's limit takes the place of this one. When Prisma's fires during a nested write that waits
        // for a lock, the rest of that write is sent after the ROLLBACK, and commits by itself.
        timeout: MAX_TIMER_MS,
      };
      return client.$extends({ query: { $allOperations } }).$transaction(async (tx) => {
        unfenced = tx.$parent;
        const query: SqlQuery = async (sql, params) => tx.$queryRawUnsafe(sql, ...params);
        try {
          const result = await fence.around(() => work(tx as Tx, query));
          if (dialect === 'sqlite') await commitEarly(unfenced);
          return result;
        } catch (error) {
          // A nested write is several statements, and Prisma would send the rest of them after the ROLLBACK.
          await fence.idle();
          if (dialect === 'postgres') await untilAnswering(unfenced);
          if (fence.isOnReadOnlyServer) await endSession(unfenced, dialect).catch(ignore);
          throw error;
        }
      }, settings);
    },
  };
}

/** `$queryRawUnsafe` gives its arguments, and `$queryRaw` an `Sql`. A model's operation has no text. */
function rawTextOf(args: unknown): unknown {
  return Array.isArray(args) ? args[0] : (args as { sql?: unknown } | undefined)?.sql;
}

/**
 * pg's `query_timeout` fails a statement that the server is still running. A ROLLBACK that waited behind it
 * would time out too, unsent, and Prisma would lend the connection again with its transaction open.
 * The probe is an empty statement, which is no error even in a transaction that has been aborted.
 */
async function untilAnswering(tx: Client): Promise<void> {
  const isQueryTimeout = (error: unknown): boolean => hasMessage(error, /Query read timeout/);
  let isBusy = true;
  while (isBusy) isBusy = await tx.$queryRawUnsafe(';').then(() => false, isQueryTimeout);
}

/** Prisma cannot close one connection, so the server is asked to. Any user may end a session of their own. */
async function endSession(tx: Client, dialect: SqlDialect): Promise<void> {
  if (dialect === 'mysql') {
    await tx.$queryRawUnsafe('KILL CONNECTION_ID()');
    return;
  }
  // An aborted transaction runs nothing. The new one keeps PgBouncer on the same session.
  await tx.$queryRawUnsafe('ROLLBACK AND CHAIN');
  await tx.$queryRawUnsafe('SELECT pg_terminate_backend(pg_backend_pid())');
}

/**
 * SQLite keeps a transaction open when its COMMIT fails. Prisma does not roll it back, and can never begin
 * another. So the real COMMIT is made where a failure does lead to a ROLLBACK, and Prisma's ends an empty one.
 */
async function commitEarly(tx: Client): Promise<void> {
  await tx.$queryRawUnsafe('COMMIT');
  await tx.$queryRawUnsafe('BEGIN');
}

function poolSizeOf(client: Client): number | undefined {
  const adapter = client._engineConfig?.adapter;
  if (adapter?.adapterName !== '@prisma/adapter-pg' || !adapter.config) return undefined;
  return Number(adapter.config.max) || PG_DEFAULT_POOL_SIZE;
}
