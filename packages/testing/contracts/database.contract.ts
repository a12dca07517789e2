import { strictEqual } from 'node:assert';
import { AsyncLocalStorage } from 'node:async_hooks';
import { KeyTable, type SqlQuery } from '../../sql/index.js';
import { KEY_ROWS, type MaybePromise } from '../../transport/index.js';
import { type DefineTest, same } from './contract.js';
import { defineFaultTests } from './database-faults.js';
import {
  DatabaseTrial,
  type DatabaseUnderTest,
  type DefineTrial,
  errorOf,
  rowsOf,
} from './database-trial.js';

const ignore = (): undefined => undefined;

/**
 * Defines the tests that every `Database` must pass, on a real server. `open` is called before each test, and
 * may give the same pool each time. The tests make and drop tables named `nestwire_test_…`, and end some of the
 * pool's connections, so give them a database that nothing else uses.
 *
 * @example
 * ```ts
 * import { test } from 'node:test';
 * import { fromPg } from 'nestwire/sql';
 * import { databaseContract } from 'nestwire/testing';
 * import pg from 'pg';
 *
 * const observer = new pg.Pool();
 * databaseContract(test, () => ({
 *   database: fromPg(pool),
 *   execute: (tx, sql) => tx.query(sql),
 *   observe: async (sql) => (await observer.query(sql)).rows,
 * }));
 * ```
 */
export function databaseContract<Tx>(
  test: DefineTest,
  open: () => MaybePromise<DatabaseUnderTest<Tx>>,
): void {
  const define: DefineTrial<Tx> = (name, run, dialects) => {
    test(name, async () => {
      const trial = new DatabaseTrial(await open());
      if (dialects && !dialects.includes(trial.subject.database.dialect)) return;
      await trial.observe(`CREATE TABLE ${trial.table} (id integer PRIMARY KEY)`);
      await run(trial);
      await trial.expectWholePool();
      // After a failure the table stays, since a leaked transaction would hold up the DROP for good.
      await trial.observe(`DROP TABLE ${trial.table}`);
    });
  };
  defineBasicTests(define);
  defineFenceTests(define);
  defineFaultTests(define);
}

function defineBasicTests<Tx>(define: DefineTrial<Tx>): void {
  define('the writes of tx and of query are committed together', async (trial) => {
    const result = await trial.transaction(async (tx, query) => {
      await trial.insert(tx, 1);
      await query(`INSERT INTO ${trial.table} (id) VALUES (2)`, []);
      same((await rowsOf(query(`SELECT id FROM ${trial.table}`, []))).length, 2);
      await trial.expectIds();
      return 'done';
    });
    same(result, 'done');
    await trial.expectIds(1, 2);
  });

  define('work that rejects is rolled back, and its own error comes out', async (trial) => {
    for (const thrown of [new Error('out of stock'), undefined]) {
      const work = async (tx: Tx, query: SqlQuery): Promise<never> => {
        await trial.insert(tx, 1);
        await query(`INSERT INTO ${trial.table} (id) VALUES (2)`, []);
        throw thrown;
      };
      strictEqual(await errorOf('The transaction', () => trial.transaction(work)), thrown);
    }
    await trial.expectIds();
  });

  define('query takes parameters, and always gives rows', async (trial) => {
    const [first, second] = trial.isPostgres ? ['$1::text', '$2::text'] : ['?', '?'];
    await trial.transaction(async (_tx, query) => {
      const values = ["it's ? $1", 'b'];
      const rows = await rowsOf(query(`SELECT ${first} AS one_two, ${second} AS b`, values));
      same(rows, [{ one_two: values[0], b: 'b' }]);
      same(await rowsOf(query(`SELECT id FROM ${trial.table}`, [])), []);
      same(await rowsOf(query(`INSERT INTO ${trial.table} (id) VALUES (1)`, [])), []);
      same(await rowsOf(query(`DELETE FROM ${trial.table}`, [])), []);
      same(await rowsOf(query(`CREATE INDEX ${trial.table}_id ON ${trial.table} (id)`, [])), []);
    });
  });

  define("a key table's statements work", async (trial) => {
    const table = `${trial.table}_keys`;
    const keyTable = new KeyTable({ dialect: trial.subject.database.dialect, table });
    const rows = keyTable[KEY_ROWS];
    const alone: SqlQuery = (sql, params) =>
      trial.transaction(async (_tx, query) => query(sql, params));
    await keyTable.create(alone);
    await keyTable.create(alone);
    const claim = {
      key: 'k',
      fingerprint: 'f',
      owner: 'a',
      ttlMs: 60_000,
      content: 'reply',
    } as const;
    await trial.transaction(async (_tx, query) => {
      await rows.requireTransaction(query);
      same((await rows.claim(query, claim))?.owner, 'a');
      await rows.complete(query, claim, Buffer.of(0, 255));
    });
    const row = await trial.transaction((_tx, query) =>
      rows.claim(query, { ...claim, owner: 'b' }),
    );
    same([row?.owner, row?.result], ['a', Buffer.of(0, 255)]);
    await trial.observe(`UPDATE ${table} SET expires_at = 1`);
    same(await keyTable.deleteExpired(alone), 1);
    await trial.observe(`DROP TABLE ${table}`);
  });

  define(
    'more transactions than connections all run, each in its own async context',
    async (trial) => {
      const storage = new AsyncLocalStorage<number>();
      const ids = Array.from({ length: 30 }, (_, id) => id);
      const run = (id: number): Promise<void> =>
        trial.transaction(async (tx) => {
          same(storage.getStore(), id);
          await trial.insert(tx, id);
          same(storage.getStore(), id);
          if (id % 2 === 1) throw new RangeError('odd');
        });
      const results = await Promise.allSettled(ids.map((id) => storage.run(id, run, id)));
      for (const result of results)
        if (result.status === 'rejected' && !(result.reason instanceof RangeError))
          throw result.reason;
      await trial.expectIds(...ids.filter((id) => id % 2 === 0));
    },
  );

  define('every isolation level is accepted', async (trial) => {
    for (const level of ['read committed', 'repeatable read', 'serializable'] as const) {
      const shown = await trial.transaction(async (_tx, query) => {
        if (!trial.isPostgres) return level;
        const sql = "SELECT current_setting('transaction_isolation') AS level";
        return (await rowsOf(query(sql, [])))[0].level;
      }, level);
      same(shown, level);
    }
  });

  define(
    'an isolation level holds for its own transaction, and no later one',
    async (trial) => {
      let id = 0;
      const seesNewRow = async (_tx: Tx, query: SqlQuery): Promise<boolean> => {
        const count = async (): Promise<number> =>
          (await rowsOf(query(`SELECT id FROM ${trial.table}`, []))).length;
        const before = await count();
        id++;
        await trial.observe(`INSERT INTO ${trial.table} (id) VALUES (${id})`);
        return (await count()) > before;
      };
      const byDefault = await trial.transaction(seesNewRow);
      for (const level of ['read committed', 'repeatable read'] as const) {
        same(await trial.transaction(seesNewRow, level), level === 'read committed');
        same(await trial.transaction(seesNewRow), byDefault);
      }
    },
    ['postgres', 'mysql'],
  );
}

function defineFenceTests<Tx>(define: DefineTrial<Tx>): void {
  for (const ending of ['commit', 'rollback']) {
    define(`after a ${ending}, tx and query refuse every statement`, async (trial) => {
      const late: (() => unknown)[] = [];
      const attempt = trial.transaction(async (tx, query) => {
        late.push(() => trial.insert(tx, 1));
        late.push(() => query(`INSERT INTO ${trial.table} (id) VALUES (2)`, []));
        const prepared = await trial.subject.prepareInsert?.(tx, trial.table, 3);
        if (prepared) late.push(prepared);
        if (ending === 'rollback') throw new Error('too slow');
      });
      await (ending === 'rollback' ? attempt.catch(ignore) : attempt);
      const expectRefusals = async (): Promise<void> => {
        for (const write of late) await errorOf('A late write', write);
      };
      await expectRefusals();
      // Pools lend first the connection that came back last, so this is most likely the same one.
      await trial.transaction(async (tx) => {
        await expectRefusals();
        await trial.insert(tx, 4);
      });
      await trial.expectIds(4);
    });
  }

  define(
    'a handler that goes on writing while it is rolled back commits nothing',
    async (trial) => {
      let writing: Promise<unknown> | undefined;
      const work = async (tx: Tx): Promise<never> => {
        const write = async (): Promise<void> => {
          for (let id = 1; id < 100; id++) await trial.insert(tx, id);
        };
        await trial.insert(tx, 0);
        writing = Promise.allSettled([write(), trial.insert(tx, 100), trial.insert(tx, 101)]);
        throw new Error('too slow');
      };
      await errorOf('The transaction', () => trial.transaction(work));
      await writing;
      await trial.expectIds();
    },
  );

  define('a handler cannot end the transaction itself', async (trial) => {
    for (const sql of ['COMMIT', 'ROLLBACK']) {
      const work = async (tx: Tx): Promise<void> => {
        await trial.insert(tx, 1);
        await trial.execute(tx, sql).catch(ignore);
        await trial.insert(tx, 2).catch(ignore);
      };
      await errorOf('The transaction', () => trial.transaction(work));
    }
    await trial.expectIds();
  });
}
