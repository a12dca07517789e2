import { readFileSync } from 'node:fs';
import { ClassSerializerInterceptor, UseInterceptors } from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { EventPattern, RpcException } from '@nestjs/microservices';
import { Exclude, plainToInstance } from 'class-transformer';
import { Idempotent, type WireContext } from 'nestwire';
import { KeyTable } from 'nestwire/sql';
import { from, lastValueFrom, retry } from 'rxjs';
import { describe, expect, test, vi } from 'vitest';
import { clientOf, controllerOf, logs, startHandlers, startProvider } from '../support/apps.js';
import { record } from '../support/channels.js';
import { Timeout } from '../support/interceptors.js';
import { relayTo } from '../support/raw-peer.js';
import { gate, until } from '../support/waiting.js';
import { openShop, type TestDatabase } from './key-table-shop.js';

class Card {
  last4 = '4242';
  @Exclude() number = 'hunter2';
}
class Payment {
  card = new Card();
}

const key = { idempotencyKey: 'k' };
const FIXTURE = JSON.parse(readFileSync('test/formats/0.3-key-table.json', 'utf8'));

/** What a key table must do on every database. */
export function keyTableContract(database: TestDatabase) {
  const open = (level?: string) => openShop(database, level);

  describe.each(database.levels)('at %s', (level) => {
    test.each([
      ['commits', [1, 1, 1, 1], [1]],
      ['rolls back', ['Sold out', 2, 2, 2], [2]],
    ])('duplicates on other providers wait for a run that %s', async (how, told, rows) => {
      const { start, ordering, orders } = await open(level);
      const [working, done] = [gate(), gate()];
      const handler = ordering(async (run) => {
        if (run > 1) return run;
        working.open();
        await done.opened;
        if (how === 'rolls back') throw new RpcException('Sold out');
        return run;
      });
      const providers = await Promise.all([1, 2, 3, 4].map(() => start(handler)));
      const started = record('nestwire:server:start');
      const order = ({ client }: any) =>
        client.call('order', 0, key).catch(({ message }: any) => message);
      const first = order(providers[0]);
      await working.opened;
      const duplicates = providers.slice(1).map(order);
      await until(() => started.length === 4);
      // Long enough for them to reach the row, though nothing depends on that.
      setTimeout(done.open, 40);
      expect(await Promise.all([first, ...duplicates])).toEqual(told);
      expect([await orders(), logs]).toEqual([rows, []]);
    });

    test('another payload gets 422, and another key or scope runs', async () => {
      const { start, orders } = await open(level);
      const { client } = await start(undefined, { scope: ({ tenant }) => tenant });
      expect(await client.call('order', { tenant: 'a' }, key)).toBe(1);
      expect(await client.failure('order', { tenant: 'a', more: 1 }, key)).toMatchObject({
        statusCode: 422,
      });
      expect(await client.call('order', { tenant: 'b' }, key)).toBe(2);
      expect(await client.call('order', { tenant: 'a' }, { idempotencyKey: "K'; --" })).toBe(3);
      expect(await orders()).toHaveLength(3);
    });
  });

  test('a replay keeps its types, and says that it is one', async () => {
    const { start, ordering } = await open();
    const result = {
      at: new Date(5),
      cents: 2n ** 70n,
      receipt: Buffer.of(0, 255),
      note: 'żółw 🐢',
      tags: new Set([1]),
      long: 'x'.repeat(2 ** 21),
    };
    const seen: unknown[] = [];
    const { client } = await start(async (data: unknown, context: WireContext) => {
      seen.push(await ordering(() => result)(data, context));
    });
    const onReplay = vi.fn();
    for (const calls of [0, 1]) {
      await client.call('order', 0, { ...key, onReplay });
      expect(onReplay).toHaveBeenCalledTimes(calls);
    }
    expect(seen).toEqual([result, result]);
  });

  test('a call with no key just runs, and a result of undefined is replayed', async () => {
    const { start, ordering, orders } = await open();
    const { client } = await start(ordering(() => undefined));
    for (const options of [{}, {}, key, key])
      expect(await client.call('order', 0, options)).toBeUndefined();
    expect(await orders()).toEqual([1, 2, 3]);
  });

  test('a resend is answered by another provider, with no shared store', async () => {
    const { start, ordering, orders } = await open();
    const [committed, never] = [gate(), gate()];
    const dead = await start(async (data: unknown, context: WireContext) => {
      await ordering()(data, context);
      committed.open();
      await never.opened;
    });
    const relay = await relayTo(dead.port);
    const reply = clientOf(relay.port, { retries: 1 }).call('order', 0, key);
    await committed.opened;
    relay.targetPort = (await start()).port;
    relay.cut();
    expect([await reply, await orders()]).toEqual([1, [1]]);
    never.open();
  });

  test("an attempt's error is not the answer while another attempt may still commit", async () => {
    const { start, ordering, orders } = await open();
    const started = record('nestwire:server:start');
    const { client } = await start(
      ordering(async (run) => {
        if (run > 1) return run;
        await until(() => started.length === 2);
        throw new RpcException('Declined');
      }),
    );
    const reply = await client.call('order', 0, { ...key, retries: 5, attemptTimeoutMs: 300 });
    expect([reply]).toEqual(await orders());
  });

  test('a pass that a timeout gives up goes on to its commit', async () => {
    const { start, ordering, orders } = await open();
    const turn = gate();
    const queued = UseInterceptors({
      intercept: (_, next) => turn.opened.then(() => next.handle()),
    });
    const { client } = await start(ordering(), {}, Timeout(30), queued);
    expect(await client.failure('order', 0, key)).toMatchObject({ outcome: 'unknown' });
    turn.open();
    expect(await until(async () => (await orders())[0])).toBe(1);
  });

  test('each run of a handler that is retried must call once', async () => {
    const { start, ordering } = await open();
    let runs = 0;
    const retried = UseInterceptors({ intercept: (_, next) => next.handle().pipe(retry(1)) });
    const failing = ordering(() => Promise.reject(new RpcException('No')));
    const { client } = await start(
      (data: unknown, context: WireContext) => ++runs > 1 || failing(data, context),
      {},
      retried,
    );
    expect((await client.failure('order', 0, key)).message).toContain('without calling');
  });

  test("each of an event's handlers has its own row", async () => {
    const { keyed, ordering, orders } = await open();
    const controllers = ['Mail', 'Ship'].map((value) =>
      Object.defineProperty(controllerOf({ paid: [keyed(), ordering()] }, EventPattern), 'name', {
        value,
      }),
    );
    const client = clientOf((await startProvider({ controllers })).port);
    const ended = record('nestwire:server:end');
    for (const count of [1, 2])
      await client.tell('paid', 0, key).then(() => until(() => ended.length === count));
    expect([(await orders()).length, logs]).toEqual([2, []]);
  });

  test('an interceptor can call once, around the handler and its own writes', async () => {
    const { start, transaction, insert, orders } = await open();
    const outbox = UseInterceptors({
      intercept: (execution, next) =>
        from(
          transaction((query) =>
            execution
              .getArgByIndex<WireContext>(1)
              .once(query, async () => [await lastValueFrom(next.handle()), await insert(query)]),
          ),
        ),
    });
    const { client } = await start(() => 'made', {}, outbox);
    for (const _ of [1, 2]) expect(await client.call('order', 0, key)).toEqual(['made', 1]);
    expect(await orders()).toEqual([1]);
  });

  test('a class instance is refused before the commit, unless it is revived whole', async () => {
    const { keyed, ordering, orders } = await open();
    const serialize = UseInterceptors(new ClassSerializerInterceptor(new Reflector()));
    const pay = (revive?: (stored: any) => unknown) =>
      [serialize, keyed(), ordering(() => [new Payment()], { revive })] as any;
    const { client } = await startHandlers({
      plain: pay(),
      half: pay((stored) => plainToInstance(Payment, stored)),
      whole: pay(([{ card }]) => [
        Object.assign(new Payment(), { card: plainToInstance(Card, card) }),
      ]),
    });
    expect((await client.failure('plain', 0, key)).message).toMatch(/instance of Payment.*revive/);
    expect((await client.failure('half', 0, key)).message).toContain('instance of Card');
    for (const _ of [1, 2])
      expect(await client.call('whole', 0, key)).toEqual([{ card: { last4: '4242' } }]);
    expect(await orders()).toEqual([3]);
  });

  test('misuse is loud, and leaves nothing', async () => {
    const { table, keyed, ordering, transaction, insert, orders } = await open();
    const missing = new KeyTable({ dialect: database.dialect, table: 'missing' });
    const { client } = await startHandlers({
      'without calling context.once': [keyed(), () => 0],
      'not in a transaction': [
        keyed(),
        (_, context) => context.once(database.query, () => insert(database.query)),
      ],
      'keyTable.create': [Idempotent({ keyTable: missing }), ordering()],
      'cannot store a result': [keyed(), ordering(() => 'x'.repeat(2 ** 23))],
      'must resolve to its rows': [
        keyed(),
        (_, context) =>
          transaction((query) =>
            context.once(
              async (...args) => (await query(...args), undefined),
              () => insert(query),
            ),
          ),
      ],
      'a second time': [
        keyed(),
        (_, context) =>
          transaction(async (query) => [
            await context.once(query, () => insert(query)),
            await context.once(query, () => insert(query)),
          ]),
      ],
      'ended while its work': [
        keyed(),
        (_, context) =>
          transaction((query) => context.once(query, async () => (await query('ROLLBACK', []), 0))),
      ],
    });
    for (const text of [
      'without calling context.once',
      'not in a transaction',
      'keyTable.create',
      'cannot store a result',
      'must resolve to its rows',
      'a second time',
      'ended while its work',
    ]) {
      const error = await client.failure(text, 0, key);
      expect(error).toMatchObject({
        code: 'INTERNAL',
        outcome: 'ran',
        message: expect.stringContaining(text),
      });
    }
    expect(await orders()).toEqual([]);
    expect(await database.rows(`SELECT id FROM ${table}`)).toEqual([]);
    expect(logs[0]).toContain('context.once()');
  });

  test('a handler can try its transaction again, and one that commits a failed work leaves the outcome unknown', async () => {
    const { keyed, transaction, insert, ordering, orders } = await open();
    const failing = async (query: SqlQuery) => Promise.reject(await insert(query));
    const { client } = await startHandlers({
      again: [
        keyed(),
        (data, context) =>
          transaction((query) => context.once(query, () => 0).then(() => failing(query))).catch(
            () => ordering()(data, context),
          ),
      ],
      swallows: [
        keyed(),
        (_, context) =>
          transaction((query) =>
            context
              .once(query, () => failing(query))
              .catch((run) => (run instanceof Error ? Promise.reject(run) : run)),
          ),
      ],
    });
    expect([await client.call('again', 0, key), await client.call('swallows', 0, key)]).toEqual([
      2, 3,
    ]);
    expect(await client.failure('swallows', 0, key)).toMatchObject({ outcome: 'unknown' });
    expect(await orders()).toEqual([2, 3]);
  });

  test('a duplicate can call once again after a rollback', async () => {
    const { start, transaction, ordering, orders } = await open();
    const { client } = await start((data: unknown, context: WireContext) =>
      transaction((query) => context.once(query, () => 0).then(() => Promise.reject(0))).catch(() =>
        ordering()(data, context),
      ),
    );
    for (const _ of [1, 2]) expect(await client.call('order', 0, key)).toBe(1);
    expect(await orders()).toEqual([1]);
  });

  test('an expired or forgotten key runs again, and only expired rows are pruned', async () => {
    const { table, keyTable, keyed, ordering } = await open();
    const { client, server } = await startHandlers({
      brief: [keyed({ ttlMs: 1 }), ordering()],
      lasting: [keyed(), ordering()],
    });
    await client.call('brief', 0, key);
    await until(async () => (await client.call('brief', 0, key)) === 2);
    for (const idempotencyKey of ['a', 'b', 'c', 'd'])
      await client.call('brief', 0, { idempotencyKey });
    const kept = await client.call('lasting', 0, key);
    await until(
      async () =>
        (await keyTable.deleteExpired(database.query, { batchSize: 1, maxBatches: 1 })) === 1,
    );
    let deleted = 0;
    await until(
      async () => (deleted += await keyTable.deleteExpired(database.query, { batchSize: 3 })) === 4,
    );
    expect(await database.rows(`SELECT id FROM ${table}`)).toHaveLength(1);
    expect(await client.call('lasting', 0, key)).toBe(kept);

    await expect(server.forgetKey('lasting', 'k')).rejects.toThrow('"query"');
    for (const wasThere of [true, false])
      expect(await server.forgetKey('lasting', 'k', { query: database.query })).toBe(wasThere);
    expect(await client.call('lasting', 0, key)).toBe(kept + 1);
  });

  test('a table of format 1 is what is made, and its rows are replayed', async () => {
    const keyTable = new KeyTable({ dialect: database.dialect });
    expect(keyTable.schema).toBe(FIXTURE.schemas[database.dialect]);
    for (const statement of [...keyTable.schema.split(';').slice(0, -1), FIXTURE.rows])
      await database.query(statement, []);
    const { ordering, orders } = await open();
    const { client } = await startHandlers({ order: [Idempotent({ keyTable }), ordering()] });
    expect(await client.call('order', { sku: 'mug' }, key)).toEqual({
      id: 7n,
      at: new Date(1000),
      receipt: Buffer.of(1),
    });
    await database.query('UPDATE nestwire_keys SET format = 2', []);
    expect(await client.failure('order', { sku: 'mug' }, key)).toMatchObject({
      code: 'DATA_LOSS',
      outcome: 'ran',
      message: expect.stringContaining('transactional'),
    });
    expect(await orders()).toEqual([]);
    await database.query('UPDATE nestwire_keys SET format = 3', []);
    expect((await client.failure('order', { sku: 'mug' }, key)).message).toContain('later release');
  });
}
