// What commits and what rolls back. test/system/transactional.test.ts has what needs a database server.
import { Readable } from 'node:stream';
import { NotFoundException, UseFilters, UseInterceptors, UsePipes } from '@nestjs/common';
import {
  catchError,
  concatMap,
  concatWith,
  defer,
  EMPTY,
  first,
  map,
  merge,
  NEVER,
  of,
  race,
  retry,
} from 'rxjs';
import { describe, expect, test, vi } from 'vitest';
import { logs } from '../support/apps.js';
import { record } from '../support/channels.js';
import { insertOrder, sqliteShop, startOn, Transactional } from '../support/transactional.js';
import { gate, until } from '../support/waiting.js';

const key = { idempotencyKey: 'k' };
const place = (sku: string, { tx }: any) => insertOrder(tx, sku);
const Around = (intercept: (next: any, context: any) => any) =>
  UseInterceptors({ intercept: (host, next) => intercept(next, host.getArgByIndex(1)) });

async function startShop(...spec: any[]) {
  const shop = sqliteShop();
  const { client } = await startOn(shop.database, { order: spec as never });
  return { ...shop, client };
}

describe('a call that succeeds', () => {
  test('is replayed as the outermost interceptor left it, and nothing runs again', async () => {
    const replays = record('nestwire:replay');
    const shaping = vi.fn((next) => next.handle().pipe(map(({ id }) => ({ id, at: new Date(7) }))));
    const method = vi.fn(place);
    const { client, skus } = await startShop(Around(shaping), Transactional(), method);
    const replies = await Promise.all([1, 2, 3].map(() => client.call('order', 'mug', key)));
    expect(replies).toEqual(Array(3).fill({ id: 1, at: new Date(7) }));
    expect([shaping.mock.calls.length, method.mock.calls.length]).toEqual([1, 1]);
    expect(replays).toHaveLength(2);
    expect(await skus()).toEqual(['mug']);
  });

  test("commits an interceptor's writes with the method's, wherever the decorator stands", async () => {
    const audit = (name: string) =>
      Around((next, { tx }) => next.handle().pipe(map((order) => (insertOrder(tx, name), order))));
    const { client, skus } = await startShop(
      audit('outer'),
      Transactional(),
      audit('inner'),
      place,
    );
    await client.call('order', 'mug', key);
    await client.call('order', 'mug', key);
    expect(await skus()).toEqual(['mug', 'inner', 'outer']);
  });

  test('refuses its key to another payload', async () => {
    const { client, skus } = await startShop(Transactional(), place);
    await client.call('order', 'mug', key);
    const error = await client.failure('order', 'cap', key);
    expect(error).toMatchObject({ statusCode: 422, outcome: 'not-run' });
    expect(await skus()).toEqual(['mug']);
  });

  test.each([undefined, null, '', 0, []])('replays the reply %j', async (reply) => {
    const method = vi.fn(() => reply);
    const { client } = await startShop(Transactional(), method);
    const first = await client.collect('order', 'mug', key);
    expect(await client.collect('order', 'mug', key)).toEqual(first);
    expect(first[0]).toEqual(reply);
    expect(method).toHaveBeenCalledOnce();
  });

  test('may return an Observable of one value, to an interceptor that takes only the first', async () => {
    const method = (sku: string, context: any) => defer(async () => place(sku, context));
    const takesFirst = Around((next) => next.handle().pipe(first()));
    const { client, skus } = await startShop(takesFirst, Transactional(), method);
    expect(await client.call('order', 'mug', key)).toEqual({ id: 1, sku: 'mug' });
    expect(await skus()).toEqual(['mug']);
  });

  test('stores the answer of an interceptor that never calls the method', async () => {
    let answers = 0;
    const cache = Around(() => of(++answers));
    const { client } = await startShop(cache, Transactional(), place);
    await client.call('order', 'mug', key);
    expect(await client.call('order', 'mug', key)).toBe(1);
  });

  test('gets its transaction without a key too', async () => {
    const method = (sku: string, context: any) => {
      place(sku, context);
      if (sku === 'gone') throw new NotFoundException();
    };
    const { client, skus, keys } = await startShop(Transactional(), method);
    await client.call('order', 'mug');
    await client.failure('order', 'gone');
    await client.call('order', 'mug');
    expect([await skus(), await keys()]).toEqual([['mug', 'mug'], []]);
  });

  test('commits though its caller has left, so that a repeat finds the reply', async () => {
    const [entered, release] = [gate<AbortSignal>(), gate()];
    const method = vi.fn(async (sku: string, context: any) => {
      entered.open(context.signal);
      await release.opened;
      return place(sku, context);
    });
    const { client } = await startShop(Transactional(), method);
    const cancel = new AbortController();
    const cancelled = client.failure('order', 'mug', { ...key, signal: cancel.signal });
    const signal = await entered.opened;
    cancel.abort();
    await Promise.all([cancelled, until(() => signal.aborted)]);
    release.open();
    expect(await client.call('order', 'mug', key)).toEqual({ id: 1, sku: 'mug' });
    expect(method).toHaveBeenCalledOnce();
  });
});

describe('a call is rolled back, and its key is free', () => {
  const soldOut = () => {
    throw new NotFoundException('Sold out');
  };
  const fallback = Around((next) => next.handle().pipe(catchError(() => of('try later'))));
  const failsAfter = Around((next) => next.handle().pipe(map(soldOut)));
  const swallows = UseFilters({ catch: () => of('filtered') });
  const refuses = UsePipes({ transform: soldOut });
  const writes = Around((next, { tx }) => (insertOrder(tx, 'audit'), next.handle()));
  const failsOnce = () => {
    let runs = 0;
    return Around((next) => (++runs === 1 ? soldOut() : next.handle()));
  };
  const returning = (result: () => unknown) => (sku: string, context: any) => {
    place(sku, context);
    return result();
  };
  const cycle = () => {
    const value: any = {};
    return Object.assign(value, { value });
  };
  async function* generator() {
    yield 1;
  }

  test.each<[string, any[], string]>([
    ['if the method throws', [returning(soldOut)], 'Sold out'],
    ["if the method's Observable fails", [returning(() => defer(soldOut))], 'Sold out'],
    ['if an interceptor fails after the method', [failsAfter, place], 'Sold out'],
    ["if an interceptor hides the method's error", [fallback, returning(soldOut)], 'try later'],
    ["if an interceptor hides another's error", [fallback, failsAfter, place], 'try later'],
    ["if an interceptor hides a pipe's error", [fallback, writes, refuses, place], 'try later'],
    ['if a filter hides the error', [swallows, returning(soldOut)], 'filtered'],
    ['if the reply cannot be encoded', [returning(cycle)], 'cannot be encoded'],
    ['if the reply is too large', [returning(() => 'x'.repeat(2 ** 23))], 'over the limit'],
    ['if the method is a generator', [returning(generator)], 'gave a stream'],
    ['if it returns a Readable', [returning(() => Readable.from([1]))], 'gave a stream'],
    ['if its Observable gives two values', [returning(() => of(1, 2))], 'gave a stream'],
    [
      'if an interceptor gives two values',
      [Around((next) => next.handle().pipe(concatMap((each) => [each, each]))), place],
      'gave a stream',
    ],
    [
      'if an interceptor retries the method',
      [Around((next) => next.handle().pipe(retry(3))), returning(soldOut)],
      'a second time',
    ],
    [
      'if an interceptor retries another that has written',
      [Around((next) => next.handle().pipe(retry(1))), writes, failsOnce(), place],
      'a second time',
    ],
    [
      'if an interceptor hides an error that follows the reply',
      [
        Around((next) => next.handle().pipe(catchError(() => EMPTY))),
        Around((next) => next.handle().pipe(concatWith(defer(soldOut)))),
        place,
      ],
      'Sold out',
    ],
    [
      'if an interceptor runs the method twice, and hides the refusal',
      [Around((next) => merge(next.handle(), next.handle().pipe(catchError(() => [])))), place],
      'a second time',
    ],
    [
      'if an interceptor answers while the one inside it has not called the method',
      [Around((next) => race(next.handle(), of('pending'))), writes, Around(() => NEVER), place],
      'pending',
    ],
    [
      'if an interceptor sets the user',
      [Around((next, context) => ((context.user = { sub: 'ann' }), next.handle())), place],
      'Set what the key needs in a guard',
    ],
    [
      'if the method ends the transaction itself',
      [(sku: string, context: any) => (place(sku, context), context.tx.exec('ROLLBACK'))],
      'Internal server error',
    ],
  ])('%s', async (_, spec, told) => {
    const { client, skus, keys } = await startShop(Transactional(), ...spec);
    const answer = await client.call('order', 'mug', key).catch(({ message }) => message);
    expect(answer).toContain(told);
    expect([await skus(), await keys()]).toEqual([[], []]);
  });

  test('if an interceptor takes the key out of the payload', async () => {
    const strips = UseInterceptors({
      intercept: (host, next) => (delete host.getArgByIndex(0).id, next.handle()),
    });
    const keyed = Transactional({ required: true, key: ({ id }) => id });
    const { client, keys } = await startShop(strips, keyed, () => 'placed');
    const { message } = await client.failure('order', { id: 'r' });
    expect([message, await keys()]).toEqual([expect.stringContaining('interceptor changed'), []]);
  });

  test('at its limit, if an interceptor retries without end', async () => {
    const endless = Around((next) => next.handle().pipe(retry()));
    const limited = Transactional({ transactionTimeoutMs: 100 });
    const { client, skus } = await startShop(endless, limited, returning(soldOut));
    const { code } = await client.failure('order', 'mug', key);
    expect([code, await skus()]).toEqual(['DEADLINE_EXCEEDED', []]);
  });

  test('and a repeat then runs', async () => {
    let runs = 0;
    const method = returning(() => (++runs === 1 ? soldOut() : 'placed'));
    const { client, skus } = await startShop(Transactional(), method);
    const error = await client.failure('order', 'mug', key);
    expect(error).toMatchObject({ statusCode: 404, outcome: 'ran' });
    expect(await client.call('order', 'mug', key)).toBe('placed');
    expect(await skus()).toEqual(['mug']);
  });
});

describe('a method that is given up', () => {
  /** Its first run writes, waits to be released, and writes again. */
  function slowMethod() {
    const [entered, release, lateWrite] = [gate(), gate(), gate<unknown>()];
    let runs = 0;
    async function method(sku: string, context: any) {
      if (++runs > 1) return place(sku, context);
      place('early', context);
      entered.open();
      await release.opened;
      try {
        lateWrite.open(place('late', context));
      } catch (error) {
        lateWrite.open(error);
      }
    }
    return { method, entered, release, lateWrite, runs: () => runs };
  }

  test('by an interceptor keeps its connection, and commits nothing', async () => {
    const { method, entered, release, runs } = slowMethod();
    const givesUp = Around((next) =>
      runs() > 0
        ? next.handle()
        : race(
            next.handle(),
            entered.opened.then(() => 'pending'),
          ),
    );
    const { client, skus } = await startShop(givesUp, Transactional(), method);
    expect(await client.call('order', 'mug', key)).toBe('pending');
    expect(logs).toEqual([expect.stringContaining('the transaction was rolled back')]);
    const other = client.call('order', 'cap');
    await client.ping();
    expect(runs()).toBe(1);
    release.open();
    await other;
    await client.call('order', 'mug', key);
    expect(await skus()).toEqual(['cap', 'mug']);
  });

  test('at transactionTimeoutMs loses its transaction, and can write no more', async () => {
    const { method, release, lateWrite } = slowMethod();
    const shop = sqliteShop();
    const { client } = await startOn(shop.database, {
      order: [Transactional({ transactionTimeoutMs: 100 }), method],
      other: [Transactional(), place],
    });
    const error = await client.failure('order', 'mug', key);
    expect(error).toMatchObject({ code: 'DEADLINE_EXCEEDED' });
    expect(logs).toEqual([expect.stringContaining('transactionTimeoutMs')]);
    await client.call('other', 'cap');
    release.open();
    expect(await lateWrite.opened).toBeInstanceOf(Error);
    expect([await shop.skus(), await shop.keys()]).toEqual([['cap'], []]);
  });
});
