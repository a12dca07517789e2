import { inspect } from 'node:util';
import { EventPattern } from '@nestjs/microservices';
import type { WireContext } from 'nestwire';
import type { SqlQuery } from 'nestwire/sql';
import { expect, onTestFinished, test } from 'vitest';
import { clientOf, controllerOf, logs, startProvider } from '../support/apps.js';
import { record } from '../support/channels.js';
import { gate, until } from '../support/waiting.js';
import { openShop, type TestDatabase } from './key-table-shop.js';
import { addRows } from './key-table-upkeep.contract.js';

const key = { idempotencyKey: 'k' };

const SESSIONS = {
  postgres: {
    set: (seconds: number) => `SET LOCAL lock_timeout = '${seconds}s'`,
    read: "SELECT current_setting('lock_timeout') AS seconds",
  },
  mysql: {
    set: (seconds: number) => `SET innodb_lock_wait_timeout = ${seconds}`,
    read: 'SELECT @@innodb_lock_wait_timeout AS seconds',
  },
};

/** What a key table does beside a transaction that stays open, on a database that locks rows. */
export function waitingContract(database: TestDatabase) {
  const session = SESSIONS[database.dialect as keyof typeof SESSIONS];

  async function limitIn(query: SqlQuery) {
    const result: any = await query(session.read, []);
    return parseInt((result.rows ?? result[0])[0].seconds);
  }

  /** A shop in which another provider holds the key `k` of `order`, until `finish` is called. */
  async function openStuckShop() {
    const shop = await openShop(database);
    const [working, done] = [gate(), gate()];
    onTestFinished(() => done.open());
    const holder = await shop.start(
      shop.ordering(async (run) => {
        working.open();
        await done.opened;
        return run;
      }),
    );
    const first = holder.client.call('order', 0, key);
    await working.opened;
    const finish = () => {
      done.open();
      return first;
    };
    return { ...shop, finish };
  }

  test('one repeat waits in the database, and stops when its caller leaves', async () => {
    const { start, ordering, finish, keyTable } = await openStuckShop();
    const handlers = { entered: 0, open: 0 };
    const { client } = await start(async (data: unknown, context: WireContext) => {
      handlers.entered++;
      handlers.open++;
      return ordering()(data, context).finally(() => handlers.open--);
    });
    const started = record('nestwire:server:start');
    const repeats = [1, 2, 3, 4].map(() => client.send('order', 0, key).subscribe());
    await until(() => started.length === 4);
    await keyTable.create(database.query);
    expect(await client.call('order', 0, { idempotencyKey: 'other' })).toBe(2);
    expect(handlers).toEqual({ entered: 2, open: 1 });
    for (const repeat of repeats.toReversed()) repeat.unsubscribe();
    await until(() => handlers.open === 0);
    expect(handlers.entered).toBe(2);
    expect([await finish(), await client.call('order', 0, key), logs]).toEqual([1, 1, []]);
  });

  test("after a 409 the app's transaction and its own limit are as they were", async () => {
    const { start, transaction, insert, orders, finish } = await openStuckShop();
    const limits: number[] = [];
    const handler = (_: unknown, context: WireContext) =>
      transaction(async (query) => {
        const before = await limitIn(query);
        await query(session.set(7), []);
        await insert(query);
        const work = async () => limits.push(await limitIn(query));
        const told = await context.once(query, work).catch(({ statusCode }) => statusCode);
        limits.push(await limitIn(query));
        await query(session.set(before), []);
        return told;
      });
    const { client } = await start(handler, { maxWaitMs: 1 });
    expect(await client.call('order', 0, key)).toBe(409);
    // A new key, and then its replay.
    for (const _ of [1, 2]) await client.call('order', 0, { idempotencyKey: 'other' });
    expect(limits).toEqual([7, 7, 7, 7]);
    expect([await finish(), (await orders()).toSorted((a, b) => a - b)]).toEqual([1, [1, 2, 3, 4]]);
  });

  test('statements that the app runs while once waits are kept, and have its own limit', async () => {
    const { start, transaction, insert, orders, finish } = await openStuckShop();
    const limits = new Set<number>();
    let inserts = 0;
    const handler = (_: unknown, context: WireContext) =>
      transaction(async (query) => {
        const before = await limitIn(query);
        await query(session.set(7), []);
        let isWaiting = true;
        const waiting = context.once(query, () => 0).catch(({ statusCode }) => statusCode);
        void waiting.then(() => (isWaiting = false));
        const keepUp = async (step: () => Promise<unknown>) => {
          for (;;) {
            await step();
            if (!isWaiting) return;
          }
        };
        const [told] = await Promise.all([
          waiting,
          keepUp(async () => limits.add(await limitIn(query))),
          keepUp(() => insert(query).then(() => inserts++)),
        ]);
        await query(session.set(before), []);
        return told;
      });
    const { client } = await start(handler, { maxWaitMs: 1 });
    expect(await client.call('order', 0, key)).toBe(409);
    await finish();
    expect([(await orders()).length, [...limits]]).toEqual([1 + inserts, [7]]);
  });

  test("with no maxWaitMs, the session's own limit ends the wait", async () => {
    const { start, transaction, finish } = await openStuckShop();
    const { client } = await start((_: unknown, context: WireContext) =>
      transaction(async (query) => {
        const before = await limitIn(query);
        await query(session.set(1), []);
        return context.once(query, () => 0).finally(() => query(session.set(before), []));
      }),
    );
    expect(await client.failure('order', 0, key)).toMatchObject({
      statusCode: 409,
      outcome: 'unknown',
    });
    await finish();
  });

  test('an event waits on past maxWaitMs', async () => {
    const { keyed, transaction, insert, orders } = await openShop(database);
    let claims = 0;
    const handler = (_: unknown, context: WireContext) =>
      transaction((query) => {
        const counting: SqlQuery = (sql, params) => {
          if (sql.includes('INSERT')) claims++;
          return query(sql, params);
        };
        return context.once(counting, async () => {
          await insert(query);
          // The duplicate's first wait has ended, and it has begun another.
          await until(() => claims >= 3);
        });
      });
    const controllers = [controllerOf({ paid: [keyed({ maxWaitMs: 1 }), handler] }, EventPattern)];
    const client = clientOf((await startProvider({ controllers })).port);
    const ended = record('nestwire:server:end');
    for (const _ of [1, 2]) await client.tell('paid', 0, key);
    await until(() => ended.length === 2);
    expect([await orders(), logs]).toEqual([[1], []]);
  });

  test('pruning passes over a row that a call has locked', async () => {
    const { table, keyTable, transaction } = await openShop(database);
    await addRows(database.query, table, 'old', 4, 5);
    const count = await transaction(async (query) => {
      await query(`UPDATE ${table} SET expires_at = 9000000000000 WHERE id = 'old1'`, []);
      await addRows(query, table, 'new', 1, 9e12);
      return keyTable.deleteExpired(database.query);
    });
    expect(count).toBe(3);
  });

  test('new and expired keys do not conflict under SERIALIZABLE', async () => {
    const { table, start, transaction, insert } = await openShop(database, 'SERIALIZABLE');
    let [entries, arrived] = [0, 0];
    const { client } = await start((overlap: number, context: WireContext) => {
      entries++;
      return transaction((query) =>
        context.once(query, async () => {
          await insert(query);
          arrived++;
          await until(() => arrived % overlap === 0);
        }),
      );
    });
    const orderAll = () =>
      Promise.all(
        ['a', 'b', 'c', 'd', 'e', 'f'].map((idempotencyKey) =>
          client.call('order', 6, { idempotencyKey }),
        ),
      );
    await client.call('order', 1, key);
    [entries, arrived] = [0, 0];
    // Once it knows that the table is small, the planner reads all of it.
    const analyze = database.dialect === 'mysql' ? 'ANALYZE TABLE' : 'ANALYZE';
    await database.query(`${analyze} ${table}`, []);
    await orderAll();
    await database.query(`UPDATE ${table} SET expires_at = 5`, []);
    await orderAll();
    expect([entries, arrived]).toEqual([12, 12]);
  });

  test('an error of the statement that stores the result does not hold it', async () => {
    const { table, start, ordering } = await openShop(database);
    await database.query(`ALTER TABLE ${table} ADD CHECK (result IS NULL)`, []);
    let thrown: any;
    const { client } = await start((data: unknown, context: WireContext) =>
      ordering(() => 'card 4242 4242 4242 4242')(data, context).catch((error) => {
        thrown = error;
      }),
    );
    await client.call('order', 0, key);
    expect(inspect(thrown)).not.toContain(Buffer.from('rd 4242 4').toString('base64'));
    expect(thrown.code ?? thrown.errno).toBeDefined();
  });
}
