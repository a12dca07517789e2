// Who may read `context.input`: retried handlers, second loops, and workers.
import { Readable } from 'node:stream';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { UseInterceptors } from '@nestjs/common';
import type { WireContext } from 'nestwire';
import {
  catchError,
  defer,
  firstValueFrom,
  from,
  map,
  merge,
  retry,
  switchMap,
  take,
  takeUntil,
  tap,
  timeout,
  toArray,
} from 'rxjs';
import { expect, test } from 'vitest';
import { logs, startHandlers } from '../support/apps.js';
import { collect, Counter } from '../support/streams.js';
import { gate } from '../support/waiting.js';

type Input = WireContext['input'];

async function* upTo(count: number) {
  for (let value = 0; value < count; value++) yield value;
}

const headerOf = (input: Input) => input[Symbol.asyncIterator]().next();

function fail(): never {
  throw new Error('Failed');
}

const retryOnce = UseInterceptors({ intercept: (_, next) => next.handle().pipe(retry(1)) });

/** Starts a second run once `stalled` resolves, as after a timeout. The first goes on. */
const retryAt = (stalled: Promise<unknown>) =>
  UseInterceptors({
    intercept: (_, next) =>
      merge(next.handle(), from(stalled).pipe(map(fail))).pipe(catchError(() => next.handle())),
  });

async function* rowsOf(input: Input) {
  await nextTurn();
  yield await collect(input);
}

test.each([
  ['a loop', (input: Input) => collect(input)],
  ['an Observable', (input: Input) => from(input).pipe(toArray())],
  ['a generator', rowsOf],
])('a retry may read a header and then %s, if the first run read nothing', async (_name, rest) => {
  let runs = 0;
  const { client } = await startHandlers({
    put: [
      retryOnce,
      async (_, { input }) => {
        const iterator = input[Symbol.asyncIterator]();
        if (++runs === 1) fail();
        await iterator.next();
        return rest(input);
      },
    ],
  });
  expect(await client.call('put', 0, { input: upTo(4) })).toEqual([1, 2, 3]);
});

test('a first run that wakes late can neither read nor end the input of its retry', async () => {
  const [stalled, woken, refused] = [gate(), gate(), gate()];
  let runs = 0;
  let refusal: unknown;
  const { client } = await startHandlers({
    put: [
      retryAt(stalled.opened),
      async (_, { input }) => {
        if (++runs === 1) {
          stalled.open();
          await woken.opened;
          refusal = await collect(Readable.from(input)).catch((error: Error) => error.message);
          await input[Symbol.asyncIterator]().return!();
          return refused.open();
        }
        await headerOf(input);
        woken.open();
        await refused.opened;
        return collect(input);
      },
    ],
  });
  expect(await client.call('put', 0, { input: upTo(4) })).toEqual([1, 2, 3]);
  expect(refusal).toContain('has been retried');
});

test('a retry is refused if the first run read only a header', async () => {
  let runs = 0;
  const { client } = await startHandlers({
    put: [
      retryOnce,
      async (_, { input }) => {
        await headerOf(input);
        return ++runs === 1 ? fail() : collect(input);
      },
    ],
  });
  expect(await client.failure('put', 0, { input: upTo(4) })).toMatchObject({ statusCode: 500 });
  expect(logs.join()).toContain('has been retried');
});

test('an interceptor may read a header, and leave the rest to a retry', async () => {
  let runs = 0;
  const { client } = await startHandlers({
    put: [
      UseInterceptors({
        intercept: async (context, next) => {
          await headerOf(context.switchToRpc().getContext<WireContext>().input);
          return next.handle().pipe(retry(1));
        },
      }),
      async (_, { input }) => (++runs === 1 ? fail() : collect(input)),
    ],
  });
  expect(await client.call('put', 0, { input: upTo(4) })).toEqual([1, 2, 3]);
});

test('workers may find that no rows follow the header', async () => {
  const working = gate();
  const { client } = await startHandlers({
    put: async (_, { input }) => {
      await headerOf(input);
      const shares = Promise.all([collect(input), collect(input), collect(input)]);
      working.open();
      return shares;
    },
  });
  async function* source() {
    yield 'header';
    await working.opened;
  }
  expect(await client.call('put', 0, { input: source() })).toEqual([[], [], []]);
});

test('a worker that leaves early ends the loops of the others', async () => {
  const { client } = await startHandlers({
    find: async (wanted, { input }) => {
      const search = async () => {
        for await (const value of input) if (value === wanted) return true;
        return false;
      };
      return (await Promise.all([search(), search(), search()])).filter(Boolean).length;
    },
  });
  expect(await client.call('find', 4, { input: upTo(10) })).toBe(1);
});

test('a subscription that is retried after an operator threw is not given a part as the whole', async () => {
  const { client } = await startHandlers({
    put: (_, { input }) =>
      from(input).pipe(
        tap((value) => value === 1 && fail()),
        retry(1),
        toArray(),
      ),
  });
  expect(await client.failure('put', 0, { input: upTo(4) })).toMatchObject({ statusCode: 500 });
});

test('a subscription that takes a header does not leave the next an empty upload', async () => {
  const { client } = await startHandlers({
    put: (_, { input }) =>
      from(input).pipe(
        take(1),
        switchMap(() => from(input)),
        toArray(),
      ),
  });
  expect(await client.failure('put', 0, { input: upTo(4) })).toMatchObject({ statusCode: 500 });
});

test('a retry with no limit lets the event loop turn', async () => {
  const retried = gate();
  let tries = 0;
  const { client } = await startHandlers({
    put: (_, { input }) =>
      defer(() => {
        if (++tries === 3) setImmediate(retried.open);
        return from(input);
      }).pipe(timeout(5), retry(1000), toArray()),
  });
  async function* source() {
    await retried.opened;
    yield 0;
  }
  const controller = new AbortController();
  const failure = client.failure('put', 0, { input: source(), signal: controller.signal });
  await retried.opened;
  expect(tries).toBeLessThan(1000);
  controller.abort();
  await failure;
});

test.each([2, 4])(
  'a handler that is retried after %i of 4 values does not see an empty input',
  async (count) => {
    const { client } = await startHandlers({
      put: [
        UseInterceptors({ intercept: (_, next) => next.handle().pipe(retry(1)) }),
        async (_, { input }) => {
          let read = 0;
          for await (const _value of input) if (++read === count && count < 4) break;
          if (read > 0) throw new Error('Deadlock');
          return read;
        },
      ],
    });
    expect(await client.failure('put', 0, { input: new Counter(1, 4).values() })).toMatchObject({
      statusCode: 500,
    });
    expect(logs.join()).toContain('only once');
  },
);

test('a handler that is retried while its first run still reads is not given the rest as the whole', async () => {
  const [stalled, resumed] = [gate(), gate()];
  let runs = 0;
  const timeOut = () => {
    throw new Error('Timed out');
  };
  const { client } = await startHandlers({
    put: [
      UseInterceptors({
        intercept: (_, next) => {
          const firstTry = merge(next.handle(), from(stalled.opened).pipe(map(timeOut)));
          return firstTry.pipe(catchError(() => next.handle()));
        },
      }),
      async (_, { input }) => {
        const isFirstRun = ++runs === 1;
        let read = 0;
        for await (const _value of input) {
          read++;
          stalled.open();
          if (isFirstRun) await resumed.opened;
        }
        return read;
      },
    ],
  });
  const input = new Counter(1, 4).values();
  const error = await client.failure('put', 0, { input }).finally(resumed.open);
  expect([error.statusCode, runs]).toEqual([500, 2]);
  expect(logs.join()).toContain('has been retried');
});

test('a handler behind an interceptor may read a header, and then loop over the rest', async () => {
  const { client } = await startHandlers({
    put: [
      UseInterceptors({ intercept: (_, next) => next.handle().pipe(retry(1)) }),
      async (_, { input }) => {
        await input[Symbol.asyncIterator]().next();
        return (await collect(input)).length;
      },
    ],
  });
  expect(await client.call('put', 0, { input: new Counter(1, 4).values() })).toBe(3);
});

test.each([0, 2, 3, 4])(
  'a handler that subscribes to its input again, after %i of 4 values, is not given a part as the whole',
  async (stallAt) => {
    const [stalled, retried] = [gate(), gate()];
    const { client } = await startHandlers({
      put: async (_, { input }) => {
        const onValue = (_value: unknown, index: number) => index + 1 === stallAt && stalled.open();
        if (stallAt === 0) stalled.open();
        // As after a timeout, the first loop is waiting for a value that nobody wants any more.
        const gaveUp = from(stalled.opened.then(() => sleep(0)));
        await firstValueFrom(from(input).pipe(map(onValue), takeUntil(gaveUp), toArray()));
        const values = firstValueFrom(from(input).pipe(toArray()));
        retried.open();
        return values;
      },
    });
    async function* source() {
      const values = [0, 1, 2, 3];
      yield* values.slice(0, stallAt);
      await retried.opened;
      yield* values.slice(stallAt);
    }
    expect(await client.failure('put', 0, { input: source() })).toMatchObject({ statusCode: 500 });
    expect(logs.join()).toContain('only once');
  },
);

test('several workers may share an input', async () => {
  const { client } = await startHandlers({
    put: async (_, { input }) => {
      await input[Symbol.asyncIterator]().next();
      const shares = await Promise.all([collect(input), collect(input), collect(input)]);
      return shares.flat().length;
    },
  });
  expect(await client.call('put', 0, { input: new Counter(1, 10).values() })).toBe(9);
});
