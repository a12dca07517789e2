import type { SqlQuery } from '../../core/index.js';
import type { Database, TransactionOptions } from '../database.js';
import { hasMethods } from './arguments.js';
import { closeIfSilent } from './transactions/close-if-silent.js';
import { Fence } from './transactions/fence.js';
import { ignore } from './transactions/session.js';

/** What `postgres({ contract, url })` of Prisma 8 returns. */
export interface Prisma8Client<Tx = unknown> {
  readonly contract: { readonly target: string };
  runtime(): object;
  transaction(work: (tx: Tx) => PromiseLike<unknown>, options?: object): Promise<unknown>;
}

interface Runtime {
  ea_acquireRawConnection?: (options: unknown) => Promise<Connection>;
}

interface Connection {
  beginTransaction: (options: unknown) => Promise<Scope>;
  destroy(): Promise<void>;
}

/** A transaction or a savepoint of Prisma's driver. Every statement of `tx` comes down to one of these. */
interface Scope {
  query(statement: Statement): AsyncIterable<unknown>;
  execute(statement: Statement): Promise<unknown>;
  savepoint(name: string): Promise<Scope>;
  commit(): Promise<void>;
  rollback(): Promise<void>;
}

interface Statement {
  readonly sql: string;
  readonly params?: readonly unknown[];
}

export const PRISMA_LEVELS = {
  'read committed': 'ReadCommitted',
  'repeatable read': 'RepeatableRead',
  serializable: 'Serializable',
} as const;
const UNKNOWN_RELEASE =
  'fromPrisma does not know this release of Prisma. Of Prisma 8 it supports 8.0 and 8.1, so install one of those, for prisma and @prisma/orm-postgres alike.';

export function isPrisma8<Tx>(client: object): client is Prisma8Client<Tx> {
  return typeof (client as Partial<Prisma8Client> | undefined)?.contract?.target === 'string';
}

/** Prisma begins and ends the transaction, so that its middleware is told the truth about the COMMIT. */
export function fromPrisma8<Tx>(db: Prisma8Client<Tx>, poolSize: number | undefined): Database<Tx> {
  checkClient(db);
  return {
    dialect: 'postgres',
    poolSize,
    async transaction<Result>(
      work: (tx: Tx, query: SqlQuery) => Promise<Result>,
      options: TransactionOptions,
    ): Promise<Result> {
      let connection: Connection | undefined;
      let scope: Scope | undefined;
      let failure: { error: unknown } | undefined;
      const fence = new Fence('postgres', (sql) => scope!.execute({ sql }));
      const query: SqlQuery = (sql, params) => readRows(scope!, fence, { sql, params });
      const onBegun = (begun: Scope): Scope => {
        scope = begun;
        return fenceTransaction(begun, fence);
      };
      const onAcquired = (acquired: Connection): void => {
        connection = acquired;
        const { beginTransaction } = acquired;
        acquired.beginTransaction = (settings) => beginTransaction(settings).then(onBegun);
      };
      const close = (): void => {
        connection?.destroy().catch(ignore);
      };
      const run = async (tx: Tx): Promise<Result> => {
        try {
          if (!scope) throw new TypeError(UNKNOWN_RELEASE);
          return await fence.around(() => work(tx, query));
        } catch (error) {
          failure = { error };
          throw error;
        }
      };
      const isolationLevel = options.isolationLevel && PRISMA_LEVELS[options.isolationLevel];
      // nestwire's limit takes the place of the client's `timeout`.
      const begin = (): Promise<unknown> => db.transaction(run, { isolationLevel, timeout: null });
      try {
        const transaction = intercept(db.runtime(), onAcquired, begin);
        return (await closeIfSilent(transaction, options.timeoutMs, close)) as Result;
      } catch (error) {
        // If ROLLBACK fails too, Prisma throws an error of its own in place of the first.
        throw failure ? failure.error : error;
      }
    },
  };
}

function checkClient(db: Prisma8Client): void {
  const { target } = db.contract;
  if (target !== 'postgres')
    throw new TypeError(
      `fromPrisma supports Prisma 8 on postgres, and not on ${target}. For MySQL or SQLite, install prisma@7 and @prisma/client@7.`,
    );
  if (!hasMethods(db, 'transaction', 'runtime'))
    throw new TypeError(
      'fromPrisma needs the client that postgres() of @prisma/orm-postgres/runtime returns, which has a pool.',
    );
  if (!hasMethods(db.runtime(), 'ea_acquireRawConnection')) throw new TypeError(UNKNOWN_RELEASE);
}

/**
 * Shows the connection that `begin` takes to `onAcquired`. Prisma takes middleware only when a client is
 * made, so this stands in for the method with which its runtime takes a connection. Prisma calls that before
 * its first `await`, and it is put back at once, so no transaction of the app's own meets it.
 */
function intercept(
  runtime: Runtime,
  onAcquired: (connection: Connection) => void,
  begin: () => Promise<unknown>,
): Promise<unknown> {
  const acquire = runtime.ea_acquireRawConnection!;
  runtime.ea_acquireRawConnection = async (options) => {
    const connection = await acquire.call(runtime, options);
    onAcquired(connection);
    return connection;
  };
  try {
    return begin();
  } finally {
    runtime.ea_acquireRawConnection = acquire;
  }
}

function fenceTransaction(transaction: Scope, fence: Fence): Scope {
  return {
    ...fencedStatements(transaction, fence),
    commit: () => transaction.commit(),
    async rollback() {
      // ROLLBACK would queue behind a statement that waits for a lock. When it fails, Prisma closes the connection.
      if (fence.isBusy)
        throw new Error('A statement is still running, so the connection is closed.');
      if (fence.isOnReadOnlyServer)
        throw new Error('The server is read-only, so the connection is closed.');
      await transaction.rollback();
    },
  };
}

/** Its end takes its turn too. A statement that was still queued would otherwise outlive the savepoint's rollback. */
function fenceSavepoint(savepoint: Scope, fence: Fence): Scope {
  return {
    ...fencedStatements(savepoint, fence),
    commit: () => fence.run(undefined, () => savepoint.commit()),
    rollback: () => fence.run(undefined, () => savepoint.rollback()),
  };
}

/** Only these are passed on. An optional shortcut of the driver's, such as `queryAll` in 8.1, would go round the fence. */
function fencedStatements(scope: Scope, fence: Fence): Omit<Scope, 'commit' | 'rollback'> {
  return {
    async *query(statement) {
      yield* await readRows(scope, fence, statement);
    },
    execute: (statement) => fence.run(statement.sql, () => scope.execute(statement)),
    async savepoint(name) {
      const savepoint = await fence.run(undefined, () => scope.savepoint(name));
      return fenceSavepoint(savepoint, fence);
    },
  };
}

/** Reads to the end, since a cursor that a handler has left open would hold up COMMIT for good. */
function readRows(scope: Scope, fence: Fence, statement: Statement): Promise<unknown[]> {
  return fence.run(statement.sql, async () => {
    const rows: unknown[] = [];
    for await (const row of scope.query(statement)) rows.push(row);
    return rows;
  });
}
