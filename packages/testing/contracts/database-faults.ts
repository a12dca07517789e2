// The part of the `Database` contract in which statements fail and connections are lost.
import { strictEqual } from 'node:assert';
import type { SqlDialect, SqlQuery } from '../../sql/index.js';
import { same } from './contract.js';
import { type DatabaseTrial, type DefineTrial, errorOf } from './database-trial.js';

const SERVERS: readonly SqlDialect[] = ['postgres', 'mysql'];
const ignore = (): undefined => undefined;

export function defineFaultTests<Tx>(define: DefineTrial<Tx>): void {
  defineFailedStatements(define);
  defineLostConnections(define);
}

function defineFailedStatements<Tx>(define: DefineTrial<Tx>): void {
  define(
    'a COMMIT that fails is an error, and leaves no transaction open',
    async (trial) => {
      const child = `${trial.table}_child`;
      await trial.observe(
        `CREATE TABLE ${child} (id integer REFERENCES ${trial.table} (id) DEFERRABLE INITIALLY DEFERRED)`,
      );
      let hasWorked = false;
      const work = async (tx: Tx): Promise<void> => {
        await trial.insert(tx, 1);
        await trial.execute(tx, `INSERT INTO ${child} (id) VALUES (2)`);
        hasWorked = true;
      };
      await errorOf('The COMMIT', () => trial.transaction(work));
      same(hasWorked, true);
      await trial.transaction((tx) => trial.insert(tx, 3));
      await trial.expectIds(3);
      await trial.observe(`DROP TABLE ${child}`);
    },
    // MySQL has no deferred constraints.
    ['postgres', 'sqlite'],
  );

  define('after a swallowed error, it resolves only if it has committed', async (trial) => {
    const work = async (tx: Tx): Promise<void> => {
      await trial.insert(tx, 1);
      await errorOf('A duplicate', () => trial.insert(tx, 1));
    };
    if (trial.isPostgres) {
      // PostgreSQL takes this COMMIT as ROLLBACK, and reports no error.
      await errorOf('The transaction', () => trial.transaction(work));
      await trial.expectIds();
    } else {
      await trial.transaction(work);
      await trial.expectIds(1);
    }
  });

  define(
    'an error that a savepoint has undone does not prevent the COMMIT',
    async (trial) => {
      await trial.transaction(async (tx) => {
        await trial.insert(tx, 1);
        await trial.execute(tx, 'SAVEPOINT attempt');
        await errorOf('A duplicate', () => trial.insert(tx, 1));
        await trial.execute(tx, 'ROLLBACK TO SAVEPOINT attempt');
      });
      await trial.expectIds(1);
    },
    ['postgres', 'sqlite'],
  );

  define(
    'after SQLite has rolled back by itself, no later statement commits',
    async (trial) => {
      const work = async (tx: Tx): Promise<void> => {
        await trial.insert(tx, 1);
        const sql = `INSERT OR ROLLBACK INTO ${trial.table} (id) VALUES (1)`;
        await errorOf('A duplicate', () => trial.execute(tx, sql));
        await trial.insert(tx, 2).catch(ignore);
      };
      await errorOf('The transaction', () => trial.transaction(work));
      await trial.expectIds();
    },
    ['sqlite'],
  );

  define(
    "a deadlock's victim commits nothing, though it swallows the error or has more statements queued",
    async (trial) => {
      const locks = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
      const cross = (own: number): Promise<void> =>
        trial.transaction(async (tx) => {
          await trial.insert(tx, own);
          locks[own].resolve();
          await locks[1 - own].promise;
          await Promise.allSettled([trial.insert(tx, 1 - own), trial.insert(tx, 10 + own)]);
          await trial.insert(tx, 20 + own).catch(ignore);
        });
      const results = await Promise.allSettled([cross(0), cross(1)]);
      same(results.map(({ status }) => status).sort(), ['fulfilled', 'rejected']);
      const winner = results.findIndex(({ status }) => status === 'fulfilled');
      await trial.expectIds(0, 1, 10 + winner, 20 + winner);
    },
    SERVERS,
  );

  define(
    'work that rejects while a statement waits for a lock commits nothing',
    async (trial) => {
      const timeout = new Error('too slow');
      let late: Promise<unknown> | undefined;
      const error = await againstLock(trial, async (tx, id) => {
        late = trial
          .insert(tx, 1)
          .catch(ignore)
          .then(() => trial.insert(tx, 3))
          .catch(ignore);
        await trial.untilInserting(id);
        throw timeout;
      });
      strictEqual(error, timeout);
      await late;
      await trial.expectIds();
    },
    SERVERS,
  );
}

function defineLostConnections<Tx>(define: DefineTrial<Tx>): void {
  define(
    'a connection that ends between statements, or just before COMMIT, fails the transaction',
    async (trial) => {
      for (const writesAgain of [true, false]) {
        const work = async (tx: Tx, query: SqlQuery): Promise<void> => {
          await trial.insert(tx, 1);
          await trial.endConnection(await trial.connectionId(query));
          if (writesAgain) await trial.insert(tx, 2).catch(ignore);
        };
        await errorOf('The transaction', () => trial.transaction(work));
        await trial.spendDeadConnection();
      }
      await trial.expectIds();
    },
    SERVERS,
  );

  define(
    "a ROLLBACK that fails does not replace work's error",
    async (trial) => {
      const thrown = new Error('out of stock');
      const work = async (_tx: Tx, query: SqlQuery): Promise<never> => {
        await trial.endConnection(await trial.connectionId(query));
        throw thrown;
      };
      strictEqual(await errorOf('The transaction', () => trial.transaction(work)), thrown);
      await trial.spendDeadConnection();
    },
    SERVERS,
  );

  define(
    'a connection that ends in mid-statement fails the transaction',
    async (trial) => {
      await againstLock(trial, async (tx, id) => {
        const failure = errorOf('The INSERT', () => trial.insert(tx, 1));
        await trial.untilInserting(id);
        await trial.endConnection(id);
        throw await failure;
      });
      await trial.spendDeadConnection();
      await trial.expectIds();
    },
    SERVERS,
  );

  define(
    'a connection that ends during COMMIT fails the transaction',
    async (trial) => {
      const { table } = trial;
      await trial.observe(
        `CREATE FUNCTION ${table}_end() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(5); RETURN NULL; END'`,
      );
      await trial.observe(
        `CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON ${table} INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION ${table}_end()`,
      );
      await errorOf('The COMMIT', () => trial.transaction((tx) => trial.insert(tx, 1)));
      await trial.observe(`DROP FUNCTION ${table}_end CASCADE`);
      await trial.spendDeadConnection();
      await trial.expectIds();
    },
    ['postgres'],
  );

  define(
    'a connection that ends after COMMIT, idle in the pool, does no harm',
    async (trial) => {
      const id = await trial.transaction(async (tx, query) => {
        await trial.insert(tx, 1);
        return trial.connectionId(query);
      });
      await trial.endConnection(id);
      await trial.spendDeadConnection();
      await trial.expectIds(1);
    },
    SERVERS,
  );
}

/**
 * Runs `work`, which must reject, while another transaction holds the lock on row 1. That one is rolled back once
 * `work` has settled. Resolves to the error of `work`'s transaction.
 */
async function againstLock<Tx>(
  trial: DatabaseTrial<Tx>,
  work: (tx: Tx, connectionId: number) => Promise<never>,
): Promise<unknown> {
  const [locked, settled] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
  const holder = trial.transaction(async (tx) => {
    await trial.insert(tx, 1);
    locked.resolve();
    await settled.promise;
    throw new Error('Only the lock was wanted.');
  });
  await Promise.race([locked.promise, holder]);
  const waiter = trial.transaction(async (tx, query) => {
    try {
      await trial.insert(tx, 2);
      return await work(tx, await trial.connectionId(query));
    } finally {
      settled.resolve();
    }
  });
  const [error] = await Promise.all([
    errorOf('The transaction', () => waiter),
    holder.catch(ignore),
  ]);
  return error;
}
