// What is pulled from a source, and when it ends; and readers that are slow, or leave.
import { PassThrough, Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { UseInterceptors } from '@nestjs/common';
import { concatMap, delay, EMPTY, filter, from, map, Observable, of, range, timeout } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import { relayTo } from '../support/raw-peer.js';
import { collect, Counter, settled } from '../support/streams.js';
import { errorOf, gate, until } from '../support/waiting.js';

const MIB = 2 ** 20;
const piped = (...operators: any[]) =>
  UseInterceptors({ intercept: (_: unknown, next: any) => next.handle().pipe(...operators) });
/** As nestjs-cls and tracers wrap a handler. */
const byHand = (source: Observable<unknown>) =>
  new Observable((subscriber) =>
    source.subscribe({
      next: (value) => subscriber.next(value),
      complete: () => subscriber.complete(),
    }),
  );
const sizesOf = async (chunks: AsyncIterable<Buffer>) =>
  (await collect(chunks)).map(({ length }) => length);

describe('behind an interceptor', () => {
  const stuckAt = (at: number) =>
    concatMap((value, index) => (index < at ? of(value) : gate().opened));

  test.each([
    ['that is stuck on the first value', [stuckAt(0)], 1, 64],
    ['that is stuck after it has passed values on at once', [timeout(60_000), stuckAt(2)], 1, 67],
    ['that is stuck behind a quick one', [delay(1), stuckAt(2)], 1, 67],
    ['that is stuck on large values', [stuckAt(0)], 12, 6],
    ['that is stuck behind a hand-written Observable', [byHand, stuckAt(2)], 1, 67],
  ])('%s, a source is pulled only 64 MiB ahead', async (_, operators, mib, most) => {
    const source = new Counter(mib * MIB, 200);
    const { client } = await startHandlers({ get: [piped(...operators), () => source.values()] });
    void client.failure('get');
    await until(() => source.made >= most - 3);
    expect(await settled(() => source.made)).toBeLessThanOrEqual(most);
  });

  test.each([
    ['at once', filter((_, index) => index === 99)],
    [
      'after a wait',
      concatMap((value, index) =>
        index === 99 ? of(value) : from(sleep(1)).pipe(concatMap(() => EMPTY)),
      ),
    ],
  ])('that drops values %s, any amount goes through', async (_, operator) => {
    const handler = () => new Counter(MIB, 100).values();
    const { client } = await startHandlers({
      get: [
        piped(
          operator,
          map((bytes: any) => bytes[0]),
        ),
        handler,
      ],
    });
    expect(await client.collect('get')).toEqual([99]);
  });

  test('each value that is read lets another through, so that a timeout sees progress', async () => {
    const source = new Counter(8);
    const { client } = await startHandlers({ get: () => source.values() });
    const values = client.stream('get', 0)[Symbol.asyncIterator]();
    await values.next();
    const made = await settled(() => source.made);
    await values.next();
    expect(await until(() => source.made - made, 2000)).toBeLessThan(4);
    await values.return!();
  });
});

test('an Observable may give a million small values at once', async () => {
  const { client } = await startHandlers({ get: () => range(0, 1_000_000) });
  let next = 0;
  await client.send('get', 0).forEach((value) => void (next += Number(value === next)));
  expect(next).toBe(1_000_000);
});

describe.each(['a reply', 'an input'])('as %s', (use) => {
  async function send(source: AsyncIterable<any>, signal?: AbortSignal) {
    const { client } = await startHandlers(
      { get: () => source, put: (_, { input }) => sizesOf(input) },
      { maxMessageBytes: MIB },
      { maxMessageBytes: MIB },
    );
    return use === 'a reply'
      ? sizesOf(client.stream('get', 0, { signal }))
      : client.call('put', 0, { input: source, signal });
  }
  const [medium, large] = [Buffer.alloc(MIB / 4), Buffer.alloc(2 * MIB)];
  const chunks = (count: number) => Array(count).fill(MIB / 8);

  test.each<[string, () => any, number[]]>([
    ['Readable.from(buffer) is cut into chunks', () => Readable.from(medium), chunks(2)],
    ['so is a web stream', () => new Response(medium).body, chunks(2)],
    ['so is a value of a Readable that fits no message', () => Readable.from([large]), chunks(16)],
    [
      "an object stream's Buffers stay whole",
      () => Readable.from([medium, medium]),
      [MIB / 4, MIB / 4],
    ],
  ])('%s', async (_, make, sizes) => {
    expect(await send(make())).toEqual(sizes);
  });

  test('a quiet web stream is cancelled with its call', async () => {
    const [asked, cancelled, controller] = [gate(), gate(), new AbortController()];
    const source = new ReadableStream(
      { pull: () => asked.open(), cancel: () => cancelled.open() },
      { highWaterMark: 0 },
    );
    const failure = errorOf(send(source as any, controller.signal));
    await asked.opened;
    controller.abort();
    expect([(await failure).code, await cancelled.opened]).toEqual(['CANCELLED', undefined]);
  });

  test.each<[string, () => any]>([
    ['Readable', () => Readable.from(['read'])],
    ['web stream', () => new Response('read').body],
  ])('a %s that has been consumed is an error, and an empty one is not', async (_, make) => {
    const source = make();
    await collect(source);
    await expect(send(source)).rejects.toThrow();
    expect(await send(Readable.from([]))).toEqual([]);
  });

  test('a listener for its data takes nothing away', async () => {
    const source = new PassThrough();
    const sizes = send(source.on('data', () => undefined));
    await until(() => source.listenerCount('error'));
    source.end('four');
    expect(await sizes).toEqual([4]);
  });
});

test('an upload goes on for as long as the last service in a chain keeps reading it', async () => {
  const last = await startHandlers({
    async put(_, { input }) {
      let count = 0;
      for await (const _value of input) await sleep(100, count++);
      return count;
    },
  });
  const { client } = await startHandlers({
    put: (_, { input }) => last.client.call('put', 0, { input }),
  });
  expect(await client.call('put', 0, { input: new Counter(8, 25).values(), timeoutMs: 1500 })).toBe(
    25,
  );
});

test('an abort ends a loop whose values have all arrived', async () => {
  const { client } = await startHandlers({ get: () => of(1, 2, 3), ping: () => 0 });
  const controller = new AbortController();
  const values = client.stream('get', 0, { signal: controller.signal })[Symbol.asyncIterator]();
  await values.next();
  await client.call('ping');
  controller.abort();
  expect(await errorOf(values.next())).toMatchObject({ code: 'CANCELLED', outcome: 'ran' });
});

test('from(client.stream()) cancels a quiet stream when it is unsubscribed', async () => {
  const source = new PassThrough();
  const { client } = await startHandlers({ get: () => source });
  const seen: unknown[] = [];
  source.write('one');
  const subscription = from(client.stream('get', 0)).subscribe((value) => seen.push(value));
  await until(() => seen.length);
  subscription.unsubscribe();
  expect(await until(() => source.destroyed && seen)).toEqual([Buffer.from('one')]);
});

test('a stream whose first values were lost with the link fails as a loss', async () => {
  const source = new PassThrough();
  const relay = await relayTo((await startHandlers({ get: () => source })).port);
  const client = clientOf(relay.port, { retries: 2 });
  await client.connect();
  relay.once('reply', () => 'cut');
  source.write('one');
  expect(await client.failure('get')).toMatchObject({ code: 'UNAVAILABLE' });
});
