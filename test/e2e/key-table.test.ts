import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DatabaseSync } from 'node:sqlite';
import { UseInterceptors } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';
import Libsql from 'libsql';
import { Idempotent, type WireContext } from 'nestwire';
import { KeyTable } from 'nestwire/sql';
import { firstValueFrom, type Subscription } from 'rxjs';
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { openShop, type TestDatabase } from '../contracts/key-table-shop.js';
import { upkeepContract } from '../contracts/key-table-upkeep.contract.js';
import { keyTableContract } from '../contracts/key-table.contract.js';
import { clientOf, logs, startHandlers } from '../support/apps.js';
import { record } from '../support/channels.js';
import { Timeout } from '../support/interceptors.js';
import { relayTo } from '../support/raw-peer.js';
import { gate, until } from '../support/waiting.js';

const folder = mkdtempSync(join(tmpdir(), 'nestwire-sqlite-'));
afterAll(() => rmSync(folder, { recursive: true }));

const DRIVERS = { libsql: Libsql, 'node:sqlite': DatabaseSync };
type Driver = keyof typeof DRIVERS;

function connect(driver: Driver) {
  const connection = new DRIVERS[driver](join(folder, `${driver.replace(':', '-')}.db`));
  connection.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF');
  const run = (sql: string, params: string[]) => {
    const statement = connection.prepare(sql);
    return /^SELECT|RETURNING/.test(sql) ? statement.all(...params) : statement.run(...params);
  };
  // All connections are in one thread, so this stands in for busy_timeout, which would block it.
  const begin = (sql: string) =>
    until(() => {
      try {
        return (connection.exec(sql), true);
      } catch {
        return false;
      }
    });
  const query = async (sql: string, params: string[]): Promise<any> =>
    sql === 'BEGIN IMMEDIATE' ? begin(sql) : run(sql, params);
  return { query, release: () => void connection.close() };
}

function onSqlite(driver: Driver): TestDatabase {
  const { query } = connect(driver);
  return {
    dialect: 'sqlite',
    schema: 'main',
    levels: ['IMMEDIATE', 'DEFERRED'],
    query,
    rows: (sql) => query(sql, []),
    connect: async () => connect(driver),
    begin: (level) => [`BEGIN ${level}`],
  };
}

describe.each(['libsql', 'node:sqlite'] as const)('on %s', (driver) => {
  const database = onSqlite(driver);
  keyTableContract(database);
  upkeepContract(database);
});

describe('repeats of one key', () => {
  const database = onSqlite('node:sqlite');
  const key = { idempotencyKey: 'k' };

  test('wait ahead of a handler that has not reached once, until maxWaitMs', async () => {
    const { start, ordering } = await openShop(database);
    const done = gate();
    let entries = 0;
    const handler = async (data: unknown, context: WireContext) => {
      entries++;
      await done.opened;
      return ordering()(data, context);
    };
    const { client } = await start(handler, { maxWaitMs: 10 });
    const first = client.call('order', 0, key);
    const told = await Promise.all([1, 2].map(() => client.failure('order', 0, key)));
    expect(told).toMatchObject([1, 2].map(() => ({ statusCode: 409, outcome: 'unknown' })));
    expect(entries).toBe(1);
    done.open();
    expect([await first, await client.call('order', 0, key), logs]).toEqual([1, 1, []]);
  });

  test('do not wait for what the first run does after its commit', async () => {
    const { start, ordering } = await openShop(database);
    const done = gate();
    let entries = 0;
    const { client } = await start(async (data: unknown, context: WireContext) => {
      const isFirst = ++entries === 1;
      const run = await ordering()(data, context);
      if (isFirst) await done.opened;
      return run;
    });
    const [first, ...repeats] = [1, 2, 3].map(() => client.call('order', 0, key));
    expect(await Promise.all(repeats)).toEqual([1, 1]);
    done.open();
    expect(await first).toBe(1);
  });

  test('go on if the first run fails before once', async () => {
    const { start, ordering } = await openShop(database);
    const [started, done] = [record('nestwire:server:start'), gate()];
    let entries = 0;
    const { client } = await start(async (data: unknown, context: WireContext) => {
      if (++entries > 1) return ordering()(data, context);
      await done.opened;
      throw new RpcException('No');
    });
    const [first, second] = [1, 2].map(() => client.call('order', 0, key).catch(() => 'failed'));
    await until(() => started.length === 2);
    expect(entries).toBe(1);
    done.open();
    expect([await first, await second]).toEqual(['failed', 1]);
  });

  /** A shop whose handlers hang until the test ends, on a clock that moves only in `entriesAfter`. */
  async function openHangingShop(hang: (forNow: Promise<void>, context: WireContext) => unknown) {
    const { start, ordering } = await openShop(database);
    const [started, done] = [record('nestwire:server:start'), gate()];
    let entries = 0;
    const { client } = await start(async (data: unknown, context: WireContext) => {
      entries++;
      await hang(done.opened, context);
      return ordering()(data, context);
    });
    await client.connect();
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => {
      vi.useRealTimers();
      done.open();
    });
    let caller: Subscription | undefined;
    return {
      /** The last caller leaves, and another sends the key. */
      retry: async () => {
        const count = started.length + 1;
        caller?.unsubscribe();
        caller = client.send('order', 0, key).subscribe({ error: () => undefined });
        await until(() => started.length === count);
      },
      entriesAfter: async (ms: number) => {
        await vi.advanceTimersByTimeAsync(ms);
        return entries;
      },
    };
  }

  test('pass one handler that hangs before once when its caller leaves, and more ever later', async () => {
    const { retry, entriesAfter } = await openHangingShop((forNow) => forNow);
    for (const _ of [1, 2, 3]) await retry();
    expect([await entriesAfter(1999), await entriesAfter(1)]).toEqual([2, 3]);
    await retry();
    expect([await entriesAfter(5999), await entriesAfter(1)]).toEqual([3, 4]);
  });

  test('pass a handler whose connection has fallen silent in once', async () => {
    const { retry, entriesAfter } = await openHangingShop((forNow, context) =>
      context.once(
        () => forNow.then(() => Promise.reject(new Error('ETIMEDOUT'))),
        () => 0,
      ),
    );
    for (const _ of [1, 2]) await retry();
    expect([await entriesAfter(1999), await entriesAfter(1)]).toEqual([1, 2]);
  });

  test('keep a handler that they have passed from claiming beside them', async () => {
    const { start, ordering } = await openShop(database);
    const gates = [gate(), gate()];
    let entries = 0;
    let passed: Promise<unknown> | undefined;
    const { client } = await start((data: unknown, context: WireContext) => {
      const run = gates[entries++].opened.then(() => ordering()(data, context));
      passed ??= run;
      return run;
    });
    const caller = client.send('order', 0, key).subscribe();
    await until(() => entries === 1);
    caller.unsubscribe();
    const second = client.call('order', 0, key);
    await until(() => entries === 2);
    gates[0].open();
    await expect(passed).rejects.toMatchObject({ code: 'CANCELLED' });
    gates[1].open();
    expect(await second).toBe(1);
  });

  test('pass a handler that a timeout has given up before once', async () => {
    const { start, ordering, orders } = await openShop(database);
    const done = gate();
    let entries = 0;
    const handler = (data: unknown, context: WireContext) =>
      ++entries > 1 ? ordering()(data, context) : done.opened.then(() => Promise.reject(0));
    const { client } = await start(handler, {}, Timeout(20));
    for (const _ of [1, 2]) await client.call('order', 0, key).catch(() => undefined);
    expect(await until(async () => (await orders())[0]).finally(done.open)).toBe(1);
  });

  test('of two users whom an interceptor tells apart do not wait for each other', async () => {
    const { start, ordering } = await openShop(database);
    const setUser = UseInterceptors({
      intercept(execution, next) {
        execution.getArgByIndex(1).user = { sub: execution.getArgByIndex(0) };
        return next.handle();
      },
    });
    const done = gate();
    const handler = async (user: string, context: WireContext) => {
      if (user === 'ann') await done.opened;
      return ordering()(user, context);
    };
    const { client } = await start(handler, {}, setUser);
    const ann = client.call('order', 'ann', key);
    expect(await client.call('order', 'bob', key)).toBe(1);
    done.open();
    expect(await ann).toBe(2);
  });

  test('get 409 after maxWaitMs while the database stays busy', async () => {
    const { start, ordering } = await openShop(database, 'DEFERRED');
    const [working, done] = [gate(), gate()];
    const work = async () => {
      working.open();
      await done.opened;
      return 'made';
    };
    const { client } = await start(ordering(work), { maxWaitMs: 30 });
    const first = client.call('order', 0, key);
    await working.opened;
    expect(await client.failure('order', 0, key)).toMatchObject({ statusCode: 409 });
    done.open();
    expect(await first).toBe('made');
  });
});

describe('on an SQLite that stays busy', () => {
  const database = onSqlite('node:sqlite');
  const key = { idempotencyKey: 'k' };

  /** A provider whose database is locked until its handler has been entered so many times. */
  async function startLocked(entries: number, maxWaitMs?: number) {
    const { start, ordering, orders } = await openShop(database, 'DEFERRED');
    const writer = connect('node:sqlite');
    await writer.query('BEGIN IMMEDIATE', []);
    // RxJS times the pauses between the runs with this.
    const pauses = vi.spyOn(globalThis, 'setInterval');
    onTestFinished(() => pauses.mockRestore());
    let entriesLeft = entries;
    const handler = (data: unknown, context: WireContext) => {
      entriesLeft--;
      if (entriesLeft === 0) writer.release();
      else pauses.mockImplementationOnce((resume) => setImmediate(resume) as never);
      return ordering()(data, context);
    };
    return { ...(await start(handler, { maxWaitMs })), orders };
  }

  test.each([undefined, 1])('a plain event is not lost, with maxWaitMs %s', async (maxWaitMs) => {
    const { client, orders } = await startLocked(12, maxWaitMs);
    await firstValueFrom(client.emit('order', 0, key));
    await until(async () => (await orders()).length > 0 || logs.length > 0);
    expect([await orders(), logs]).toEqual([[1], []]);
  });

  test('a resend is not refused after maxWaitMs', async () => {
    const { port, orders } = await startLocked(12, 1);
    const relay = await relayTo(port);
    const client = clientOf(relay.port, { retries: 1 });
    await client.connect();
    relay.once('request', () => 'cut');
    expect([await client.call('order', 0, key), await orders()]).toEqual([1, [1]]);
  });

  test('an event that is waiting at a shutdown is handed back, and runs only elsewhere', async () => {
    const { keyed, ordering, orders } = await openShop(database, 'DEFERRED');
    const writer = connect('node:sqlite');
    await writer.query('BEGIN IMMEDIATE', []);
    const entries: string[] = [];
    const startAs = (name: string) => {
      const handler = (data: unknown, context: WireContext) => {
        entries.push(name);
        return ordering()(data, context);
      };
      return startHandlers({ order: [keyed(), handler] }, { gracePeriodMs: 1 });
    };
    const [first, second] = [await startAs('first'), await startAs('second')];
    const relay = await relayTo(first.port);
    await clientOf(relay.port).tell('order', 0, key);
    await until(() => entries.length > 1);
    relay.targetPort = second.port;
    await first.app.close();
    entries.length = 0;
    writer.release();
    await until(async () => (await orders()).length > 0);
    expect([entries, await orders()]).toEqual([['second'], [1]]);
  });

  test('some minutes of reruns do not overflow the stack', async () => {
    const { client } = await startLocked(2000, 600_000);
    expect([await client.call('order', 0, key), logs]).toEqual([1, []]);
  });
});

test('bad options are refused where they are given', () => {
  const keyTable = new KeyTable({ dialect: 'postgres', table: 'billing.keys' });
  expect(keyTable.schema).toContain('"billing"."keys"');
  expect(() => new KeyTable({ dialect: 'oracle' as never })).toThrow("'postgres', 'mysql'");
  expect(() => new KeyTable({ dialect: 'mysql', table: 'a; DROP TABLE b' })).toThrow('"table"');
  expect(() => Idempotent({ keyTable: { schema: '' } })).toThrow('must be a KeyTable');
  expect(() => Idempotent({ keyTable: undefined })).toThrow('import cycle');
  expect(() => Idempotent({ keyTable, onError: 'replay' })).toThrow('cannot replay errors');
});

test('once is refused in a handler that has no key table', async () => {
  const handler = (_: unknown, context: any) =>
    context.once(
      () => [],
      () => 'unprotected',
    );
  const { client } = await startHandlers({ plain: handler, stored: [Idempotent(), handler] });
  for (const pattern of ['plain', 'stored']) await client.failure(pattern);
  expect(logs).toEqual(
    [1, 2].map(() => expect.stringContaining('needs @Idempotent({ keyTable })')),
  );
});
