import { AsyncLocalStorage } from 'node:async_hooks';
import { processWide } from '../../core/index.js';
import type { Database, IsolationLevel } from '../database.js';
import { hasMethods, type PoolSizeOptions, readPoolSize } from './arguments.js';
import { fromDrizzle } from './drizzle.js';
import { fromKnex } from './knex.js';
import { fromKysely } from './kysely.js';
import { fromPrisma } from './prisma.js';
import { fromTypeOrm } from './typeorm.js';

export interface TransactionHostLike<Tx = unknown> {
  readonly tx: Tx;
  isTransactionActive(): boolean;
}

interface Cls {
  get(key?: unknown): unknown;
  runWith<Result>(store: object, work: () => Result): Result;
}

interface Internals {
  cls: Cls;
  readonly transactionInstanceSymbol: symbol;
  setTxInstance(tx: unknown): void;
  readonly _options: {
    readonly defaultTxOptions?: { readonly isolationLevel?: unknown };
    getFallbackInstance(): unknown;
  };
}

const LEVELS: readonly IsolationLevel[] = ['read committed', 'repeatable read', 'serializable'];

/** For each host, the transaction of the call that is running. */
const storages = processWide(
  'transactionHosts',
  () => new WeakMap<object, AsyncLocalStorage<unknown>>(),
);

/**
 * A `Database` on the `TransactionHost` of `@nestjs-cls/transactional`, over TypeORM, Prisma, Drizzle, Kysely or
 * Knex. Services share the call's transaction through `txHost.tx` and `@Transactional()`. `poolSize` is as for
 * `fromPrisma` and `fromKysely`.
 */
export function fromTransactionHost<Tx>(
  txHost: TransactionHostLike<Tx>,
  options?: PoolSizeOptions,
): Database<Tx> {
  if (!hasMethods(txHost, 'withTransaction', 'isTransactionActive'))
    throw new TypeError('fromTransactionHost needs the injected TransactionHost, and not its tx.');
  const host = txHost as unknown as Internals;
  const hasInternals = hasMethods(host, 'setTxInstance') && hasMethods(host.cls, 'get', 'runWith');
  if (!hasInternals || !host.transactionInstanceSymbol)
    throw new TypeError(
      'fromTransactionHost does not know this release of @nestjs-cls/transactional. It supports 2.7 to 4.',
    );
  // The host's own `withTransaction` has each library's faults, so the library's adapter runs the transaction.
  const library = adapt(host._options.getFallbackInstance());
  const defaultLevel = levelOf(host._options.defaultTxOptions?.isolationLevel);
  const current = storages.get(host) ?? attach(host);
  return {
    dialect: library.dialect,
    poolSize: readPoolSize('fromTransactionHost', options) ?? library.poolSize,
    transaction: (work, { isolationLevel = defaultLevel, timeoutMs }) =>
      library.transaction(
        (tx, query) => {
          const store: Record<symbol, unknown> = { ...(host.cls.get() as object | undefined) };
          // Older releases keep `@InjectTransaction()`'s client in the store, where ClsGuard has put the pool's.
          host.cls.runWith(store, () => host.setTxInstance(tx));
          delete store[host.transactionInstanceSymbol];
          return current.run(tx, () => host.cls.runWith(store, () => work(tx as Tx, query)));
        },
        { isolationLevel, timeoutMs },
      ),
  };
}

/**
 * Makes the host find the call's transaction wherever it has none of its own making. That cannot be kept in
 * the CLS store, which ClsModule's interceptor replaces. It is never cleared: a late write through `txHost.tx`
 * must meet the fence, where it would otherwise go to the pool and commit by itself.
 */
function attach(host: Internals): AsyncLocalStorage<unknown> {
  const current = new AsyncLocalStorage<unknown>();
  const { cls, transactionInstanceSymbol: txKey } = host;
  const view = Object.create(cls) as Cls;
  view.get = (key) => {
    // `withoutTransaction` sets the key to undefined, and `Propagation.RequiresNew` to another transaction.
    const isOurs = key === txKey && !(txKey in Object(cls.get()));
    return isOurs ? current.getStore() : cls.get(key);
  };
  host.cls = view;
  storages.set(host, current);
  return current;
}

function adapt(client: unknown): Database {
  if (hasMethods(client, '$transaction')) return fromPrisma(client as never);
  if (hasMethods(client, 'getExecutor')) return fromKysely(client as never);
  if (hasMethods(client, 'raw', 'queryBuilder')) return fromKnex(client as never);
  if (hasMethods(client, 'select', '$with')) return fromDrizzle(client as never);
  if (hasMethods(client, 'getRepository')) {
    // TypeORM 0.3 calls it `connection`.
    const manager = client as { dataSource?: unknown; connection?: unknown };
    return fromTypeOrm((manager.dataSource ?? manager.connection) as never);
  }
  throw new TypeError(
    "fromTransactionHost supports the host's adapters for TypeORM, Prisma, Drizzle, Kysely and Knex, and this is none of them.",
  );
}

/** Each library spells a level in its own way: `READ COMMITTED`, `ReadCommitted`, `read committed`. */
function levelOf(name: unknown): IsolationLevel | undefined {
  if (typeof name !== 'string') return undefined;
  const letters = (text: string): string => text.replaceAll(' ', '').toLowerCase();
  const level = LEVELS.find((each) => letters(each) === letters(name));
  if (level) return level;
  throw new TypeError(
    `fromTransactionHost cannot use the host's default isolation level, ${name}. It supports ${LEVELS.join(', ')}.`,
  );
}
