// Transactional handlers beside the other features. Events and pre-request hooks have files of their own.
import { join } from 'node:path';
import { DatabaseSync } from 'node:sqlite';
import { inspect } from 'node:util';
import { Controller, UseFilters, UseGuards, UseInterceptors, ValidationPipe } from '@nestjs/common';
import { Ctx, MessagePattern, Payload } from '@nestjs/microservices';
import {
  defineService,
  Idempotent,
  MaxConcurrentCalls,
  Tx,
  type WireContext,
  WireService,
} from 'nestwire';
import { type Database, fromSqlite, KeyTable } from 'nestwire/sql';
import { createWireContext } from 'nestwire/testing';
import { map, of } from 'rxjs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { clientOf, logs } from '../support/apps.js';
import { heldWork } from '../support/held-work.js';
import { tempFolder } from '../support/providers.js';
import { Relay } from '../support/relay.js';
import { insertOrder, sqliteShop, startOn, Transactional } from '../support/transactional.js';
import { until } from '../support/waiting.js';

const key = { idempotencyKey: 'k' };
const place = (sku: string, { tx }: any) => insertOrder(tx, sku);

describe('the handle', () => {
  test('comes from @Tx(), past a pipe that validates everything, in a typed service too', async () => {
    const Shop = defineService<{ place(sku: string): unknown }>('shop', { place: 'call' });
    @WireService(Shop)
    class Typed {
      @Transactional() place(sku: string, @Tx() tx?: DatabaseSync) {
        return insertOrder(tx!, sku);
      }
    }
    @Controller()
    class Plain {
      @MessagePattern('plain')
      @Transactional()
      place(@Payload() sku: string, @Tx() tx: DatabaseSync, @Ctx() context: WireContext) {
        insertOrder(tx, sku);
        return [tx === context.tx, inspect(context).includes('tx'), context.idempotencyKey!.length];
      }
    }
    const { database, skus } = sqliteShop();
    const pipe = new ValidationPipe({ transform: true, validateCustomDecorators: true });
    Reflect.getMetadata('design:paramtypes', Plain.prototype, 'place')[2] = Object;
    const { client } = await startOn(
      database,
      {},
      { controllers: [Typed, Plain], setUp: (app) => app.useGlobalPipes(pipe) },
    );
    await client.call('shop.place', ['mug'], key);
    expect(await client.call('plain', 'cap', key)).toEqual([true, false, 43]);
    expect(await skus()).toEqual(['mug', 'cap']);
  });

  test("is the app's own to set in another handler, where @Tx() otherwise says what is missing", async () => {
    const setsTx = UseGuards({
      canActivate: (host) => Boolean((host.getArgByIndex(1).tx = 'mine')),
    });
    @Controller()
    class Handlers {
      @MessagePattern('own') @setsTx own(@Tx() tx: unknown) {
        return tx;
      }
      @MessagePattern('none') none(@Tx() tx: unknown) {
        return tx;
      }
    }
    const { client } = await startOn(sqliteShop().database, {}, { controllers: [Handlers] });
    expect(await client.call('own')).toBe('mine');
    await client.failure('none');
    expect(logs).toEqual([expect.stringContaining('Handlers.none has a @Tx() parameter')]);
  });

  test('is reported if an interceptor replaces it', async () => {
    const replaces = UseInterceptors({
      intercept: (host, next) => ((host.getArgByIndex(1).tx = 'another'), next.handle()),
    });
    const handlers = { order: [replaces, Transactional(), (_: any, { tx }: any) => tx] };
    const { client } = await startOn(sqliteShop().database, handlers as never);
    expect(await client.call('order')).toBe('another');
    expect(logs).toEqual([expect.stringContaining('has replaced context.tx')]);
  });

  test('can be supplied by a unit test', () => {
    const { sqlite } = sqliteShop();
    expect(place('mug', createWireContext({ tx: sqlite }))).toEqual({ id: 1, sku: 'mug' });
  });
});

test('a reply is encoded once, and replayed by a codec that cannot read what it writes', async () => {
  const { database } = sqliteShop();
  const encode = vi.fn((value: any) => Buffer.from(value.text));
  const codec = { id: 16, name: 'text', encode, decode: (bytes: Buffer) => bytes.toString() };
  const { client } = await startOn(
    database,
    { order: [Transactional(), (sku: string) => ({ text: `placed ${sku}` })] },
    {
      server: { codecs: [codec] },
      client: { codec: 'text', codecs: [{ ...codec, encode: (text: any) => Buffer.from(text) }] },
    },
  );
  for (const _ of [1, 2]) expect(await client.call('order', 'mug', key)).toBe('placed mug');
  expect([encode.mock.calls.length, logs]).toEqual([1, []]);
});

test.each([key, {}])(
  'a resend whose reply was lost does not run again, with %j',
  async (options) => {
    const { database, skus } = sqliteShop();
    const { port } = await startOn(database, { order: [Transactional(), place] });
    const relay = await Relay.start(port);
    onTestFinished(() => relay.close());
    const client = clientOf(relay.port, { retries: 2 });
    await client.connect();
    relay.once('reply', () => 'cut');
    expect(await client.call('order', 'mug', options)).toEqual({ id: 1, sku: 'mug' });
    expect([await skus(), relay.connections]).toEqual([['mug'], 2]);
  },
);

test('on SQLite, a handler that awaits nothing shares its transaction with no other call', async () => {
  const { sqlite, database } = sqliteShop();
  async function watch() {
    for (let step = 0; step < 500; step++)
      if (await Promise.resolve(sqlite.isTransaction)) return 'shared';
    return 'alone';
  }
  const { client } = await startOn(database, { order: [Transactional(), place], watch });
  await client.connect();
  const [, seen] = await Promise.all([client.call('order', 'mug'), client.call('watch')]);
  expect(seen).toBe('alone');
});

test('a provider starts, and a call runs, once another process has unlocked its SQLite file', async () => {
  const path = join(tempFolder(), 'shop.db');
  const [own, other] = [new DatabaseSync(path), new DatabaseSync(path)];
  const database = fromSqlite(own);
  const begins = vi.spyOn(database, 'transaction');
  async function whileLocked<Result>(step: () => Promise<Result>) {
    other.exec('BEGIN IMMEDIATE');
    begins.mockClear();
    const result = step();
    await until(() => begins.mock.calls.length > 2);
    other.exec('COMMIT');
    return result;
  }
  const handlers = { order: [Transactional(), () => 'placed'] };
  const { client } = await whileLocked(() => startOn(database, handlers as never));
  expect(await whileLocked(() => client.call('order'))).toBe('placed');
});

test('a call that waits for a connection never runs once its caller has left', async () => {
  const work = heldWork();
  const { client } = await startOn(sqliteShop().database, {
    order: [Transactional(), work.handler],
  });
  const running = client.call('order', 'first');
  await work.whenStarted('first');
  await client.failure('order', 'impatient', { ...key, timeoutMs: 50 });
  await client.ping();
  work.endAll();
  await Promise.all([running, client.call('order', 'last')]);
  expect(work.started).toEqual(['first', 'last']);
});

test('a repeat finds the reply of a COMMIT whose connection has gone silent', async () => {
  const { database } = sqliteShop();
  const method = vi.fn(place);
  const transaction: Database['transaction'] = async (work, options) => {
    const result = await database.transaction(work, options);
    return method.mock.calls.length > 0 ? new Promise(() => undefined) : result;
  };
  const { client } = await startOn(
    { ...database, poolSize: 10, transaction },
    { order: [Transactional({ transactionTimeoutMs: 300 }), method] },
  );
  expect(await client.failure('order', 'mug', key)).toMatchObject({ outcome: 'unknown' });
  expect(await client.call('order', 'mug', key)).toEqual({ id: 1, sku: 'mug' });
});

test("a filter finds the database's error behind a failed COMMIT, and the caller does not", async () => {
  const { sqlite, database } = sqliteShop();
  sqlite.exec('CREATE TABLE lines (of INTEGER REFERENCES orders DEFERRABLE INITIALLY DEFERRED)');
  const method = (_: unknown, { tx }: any) => tx.exec('INSERT INTO lines VALUES (7)');
  const tellsCause = UseFilters({ catch: ({ cause }: Error) => of((cause as Error).message) });
  const { client } = await startOn(database, {
    filtered: [tellsCause, Transactional(), method],
    plain: [Transactional(), method],
  });
  expect(await client.call('filtered', 0, key)).toContain('FOREIGN KEY');
  const error = await client.failure('plain', 0, key);
  expect(error).toMatchObject({ code: 'INTERNAL', outcome: 'ran' });
  expect(inspect(error)).not.toContain('FOREIGN KEY');
});

test('a duplicate gets 409 after maxWaitMs, and a later one gets the reply', async () => {
  const work = heldWork();
  const { client } = await startOn(sqliteShop().database, {
    order: [Transactional({ maxWaitMs: 20 }), work.handler],
  });
  const running = client.call('order', 'mug', key);
  await work.whenStarted('mug');
  const error = await client.failure('order', 'mug', key);
  expect(error).toMatchObject({ statusCode: 409, outcome: 'unknown' });
  work.endAll();
  expect([await running, await client.call('order', 'mug', key)]).toEqual(['mug', 'mug']);
});

test('@MaxConcurrentCalls refuses a call before it waits for a connection', async () => {
  const work = heldWork();
  const { client } = await startOn(sqliteShop().database, {
    order: [MaxConcurrentCalls(1), Transactional(), work.handler],
  });
  const running = client.call('order', 'first', key);
  await work.whenStarted('first');
  const error = await client.failure('order', 'second');
  expect(error).toMatchObject({ code: 'RESOURCE_EXHAUSTED', outcome: 'not-run' });
  work.endAll();
  await running;
});

describe('a key that context.once has committed', () => {
  async function afterMove(options = {}) {
    const { sqlite, database, skus } = sqliteShop();
    const query = (sql: string, params: string[]) => sqlite.prepare(sql).all(...params);
    async function byHand(sku: string, context: WireContext) {
      sqlite.exec('BEGIN');
      const order = await context.once(query, () => ({ ...insertOrder(sqlite, sku), cost: 7 }));
      sqlite.exec('COMMIT');
      return { id: (order as any).id };
    }
    const keyTable = new KeyTable({ dialect: 'sqlite' });
    const old = await startOn(database, { order: [Idempotent({ keyTable }), byHand] });
    await old.client.call('order', 'mug', key);
    const hidesCost = UseInterceptors({
      intercept(host, next) {
        insertOrder(host.getArgByIndex(1).tx, 'audit');
        return next.handle().pipe(map(({ id }) => ({ id })));
      },
    });
    const method = vi.fn(place);
    const { client } = await startOn(database, {
      order: [hidesCost, Transactional(options), method],
    });
    return { client, skus, method };
  }

  test('neither runs again nor shows what was stored', async () => {
    const { client, method } = await afterMove();
    const error = await client.failure('order', 'mug', key);
    expect(error).toMatchObject({ code: 'DATA_LOSS', outcome: 'ran' });
    expect(method).not.toHaveBeenCalled();
  });

  test('is answered by revive, through the interceptors, whose writes are rolled back', async () => {
    const { client, skus, method } = await afterMove({ revive: (stored: object) => stored });
    expect(await client.call('order', 'mug', key)).toEqual({ id: 1 });
    expect(await skus()).toEqual(['mug']);
    expect(method).not.toHaveBeenCalled();
  });
});
