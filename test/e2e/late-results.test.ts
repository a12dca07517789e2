// What a key says of work that ended after an interceptor had given it up.
import { setTimeout as sleep } from 'node:timers/promises';
import { ClassSerializerInterceptor, UseInterceptors } from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { EventPattern, RpcException } from '@nestjs/microservices';
import { Idempotent, MemoryIdempotencyStore } from 'nestwire';
import {
  catchError,
  concat,
  concatMap,
  ignoreElements,
  defer,
  finalize,
  from,
  lastValueFrom,
  map,
  type Observable,
  of,
  retry,
  tap,
  throwError,
  timeout,
  timer,
} from 'rxjs';
import { describe, expect, test, vi } from 'vitest';
import { clientOf, controllerOf, logs, startHandlers, startProvider } from '../support/apps.js';
import { RXJS_MINOR } from '../support/nest.js';
import { relayTo } from '../support/raw-peer.js';
import { until } from '../support/waiting.js';

type Step = (handle: () => Observable<any>, context: any) => any;

const key = { idempotencyKey: 'k' };
const told = (reply: Promise<unknown>) =>
  reply.catch(({ outcome, message }) => (outcome === 'unknown' ? 'unknown' : message));
const around = (...steps: Step[]) =>
  steps.map((step) =>
    UseInterceptors({
      intercept: (execution, next) => step(() => next.handle(), execution.getArgByIndex(1)),
    }),
  );
const piped =
  (...operators: any[]): Step =>
  (handle) =>
    handle().pipe(...(operators as []));
const flattened = (result: any) =>
  result instanceof Promise ? from(result).pipe(concatMap((values: any) => values)) : result;
/** One interceptor that does the work of two. */
const fused =
  (outer: Step, inner: Step): Step =>
  (handle, context) =>
    outer(() => defer(() => flattened(inner(handle, context))), context);

function timedOut(context: any) {
  context.onTimeout();
  return throwError(() => new RpcException('Timed out'));
}

/** Only a call's first try is timed, so that a busy machine cannot time a retry out. */
const limit: Step = (handle, context) => {
  context.tries = (context.tries ?? 0) + 1;
  return context.tries === 1
    ? handle().pipe(timeout({ first: 20, with: () => timedOut(context) }))
    : handle();
};
const fallBack: Step = (handle, context) =>
  limit(handle, context).pipe(catchError(() => of('fallback')));
const again = piped(retry(1));
/** RxJS 7.2 ignores `delay`, so there the same is written out. */
const againLater: Step =
  RXJS_MINOR > 2
    ? piped(retry({ count: 1, delay: 1 }))
    : piped((values: Observable<unknown>) =>
        values.pipe(catchError(() => timer(1).pipe(concatMap(() => values)))),
      );
const logger = piped(tap({ error: () => undefined }), finalize(String));
const asyncLogger: Step = async (handle) => {
  try {
    return of(await lastValueFrom(handle()));
  } catch (error) {
    logs.push('failed');
    throw error;
  }
};
const transaction =
  (begin: (() => unknown) | undefined, rollBack: () => unknown): Step =>
  async (handle) => {
    if (begin) await begin();
    try {
      const result = await lastValueFrom(handle());
      if (result === 'fallback') throw new RpcException('Too slow');
      return of(result);
    } catch (error) {
      await rollBack();
      throw error;
    }
  };
const query = () => sleep(1);
const sql = transaction(query, query);
const mongo = transaction(undefined, query);
const mongoInOperators = piped(
  catchError((error) => from(query()).pipe(concatMap(() => throwError(() => error)))),
);

/** A method whose first run ends a little after its timeout. */
function slowMethod(result: (run: number) => unknown = (run) => `run ${run}`) {
  const state = { runs: 0 };
  async function method(_: unknown, context: any) {
    const run = ++state.runs;
    if (run === 1)
      await new Promise((resolve) => (context.onTimeout = resolve)).then(() => sleep(30));
    return result(run);
  }
  return { method, state };
}

/** Gives the first answer, that of a repeat, and how often the method has run. */
async function play(decorators: MethodDecorator[], result?: (run: number) => unknown) {
  const { method, state } = slowMethod(result);
  const { client } = await startHandlers({ order: [Idempotent(), ...decorators, method] });
  const first = await told(client.call('order', 0, key));
  return [first, await told(client.call('order', 0, key)), state.runs];
}

describe('a late result is kept', () => {
  test.each<[string, Step[], string]>([
    ['after a timeout', [limit], 'unknown'],
    ['under a logger', [logger, limit], 'unknown'],
    ['under an async logger', [asyncLogger, limit], 'unknown'],
    [
      'under a timeout that is in an async function',
      [(handle, context) => asyncLogger(() => limit(handle, context), context)],
      'unknown',
    ],
    ['under an async interceptor that only pipes', [async (handle) => handle(), limit], 'unknown'],
    ['after a fallback', [logger, fallBack], 'fallback'],
    ['for a retry', [again, limit], 'run 1'],
    ['for a retry in the same interceptor', [fused(again, limit)], 'run 1'],
    ['for a retry around a logger', [again, asyncLogger, limit], 'run 1'],
    ['for a retry inside a transaction, which saw no error', [sql, again, limit], 'run 1'],
    ['for a retry inside one that starts with no await', [mongo, again, limit], 'run 1'],
    ['with a transaction inside the timeout', [again, limit, mongo], 'run 1'],
  ])('%s', async (_, steps, first) => {
    expect(await play(around(...steps))).toEqual([first, 'run 1', 1]);
  });

  test('for a loop that retries', async () => {
    const loop: Step = async (handle) => {
      for (;;) {
        try {
          return of(await lastValueFrom(handle()));
        } catch {
          continue;
        }
      }
    };
    expect(await play(around(loop, limit))).toEqual(['run 1', 'run 1', 1]);
  });

  test("under Nest's serializer", async () => {
    const serializer = UseInterceptors(new ClassSerializerInterceptor(new Reflector()));
    expect(await play([serializer, ...around(limit)])).toEqual(['unknown', 'run 1', 1]);
  });
});

const UNDOING: [string, Step[]][] = [
  ['a transaction', [sql, limit]],
  ['a transaction that starts with no await', [mongo, limit]],
  ['one whose rollback takes a single microtask', [transaction(undefined, () => 0), limit]],
  ['one that is written with operators', [mongoInOperators, limit]],
  [
    'the same in an async operator',
    [piped(catchError(async (error) => Promise.reject(await error))), limit],
  ],
  [
    'one that answers first, and rolls back after',
    [piped(catchError(() => concat(of('failed'), from(query()).pipe(ignoreElements())))), limit],
  ],
  ['one with the timeout in the same interceptor', [fused(mongo, limit)]],
  ['one under a logger, around another', [logger, mongo, logger, limit]],
  ['one that rolls back on a fallback', [mongo, fallBack]],
  ['one whose error is turned into a result', [piped(catchError(() => of(0))), mongo, limit]],
  ['a retry around a transaction', [again, sql, limit]],
  ['a retry around one that starts with no await', [again, mongo, limit]],
  ['an interceptor that both retries and begins', [fused(again, sql), limit]],
  ['the same with no await before it begins', [fused(again, mongo), limit]],
  ['the same with the timeout too', [fused(again, fused(mongoInOperators, limit))]],
  ['a retry after a pause, which may have been a rollback', [againLater, limit]],
];

describe('a late result is withheld', () => {
  test.each(UNDOING)('behind %s', async (_, steps) => {
    const [first, ...rest] = await play(around(...steps));
    expect([first === 'run 1', ...rest]).toEqual([false, 'unknown', 1]);
  });

  test.each(UNDOING)("and an event's key is abandoned behind %s", async (_, steps) => {
    const idempotencyStore = new MemoryIdempotencyStore();
    const writes = (['abandon', 'complete', 'release'] as const).map((name) =>
      vi.spyOn(idempotencyStore, name),
    );
    const paid: any = [Idempotent(), ...around(...steps), slowMethod().method];
    const controllers = [controllerOf({ paid }, EventPattern)];
    const { port } = await startProvider({ controllers }, { idempotencyStore });
    await clientOf(port).tell('paid', 0, key);
    const counts = () => writes.map(({ mock }) => mock.calls.length);
    expect(await until(() => counts().includes(1) && counts())).toEqual([1, 0, 0]);
  });

  test('if only the second attempt begins a transaction', async () => {
    const sometimes: Step = (handle, context) => (context.tries ? sql(handle, context) : handle());
    expect(await play(around(again, sometimes, limit))).toEqual(['unknown', 'unknown', 1]);
  });

  test('if an interceptor answers the second time without asking for it', async () => {
    const breaker: Step = (handle, context) => (context.tries ? of('open') : handle());
    expect(await play(around(breaker, limit))).toEqual(['unknown', 'unknown', 1]);
  });

  test('and no second transaction is begun for it', async () => {
    const begin = vi.fn(query);
    await play(around(transaction(begin, query), limit));
    expect(begin).toHaveBeenCalledOnce();
  });
});

describe('when the run that was given up fails', () => {
  const failsOnce = (run: number) =>
    run === 1 ? Promise.reject(new RpcException('Aborted')) : `run ${run}`;

  test.each<[string, Step[]]>([
    ['at once', [again, limit]],
    ['after the failure', [piped(retry({ count: 1, delay: 100 })), limit]],
    ['around an inner interceptor', [again, limit, logger]],
    ['with a new transaction', [again, sql, limit]],
    ['with a new transaction of its own', [fused(again, mongo), limit]],
  ])('an interceptor that retries %s gets a second run', async (_, steps) => {
    expect(await play(around(...steps), failsOnce)).toEqual(['run 2', 'run 2', 2]);
  });

  test('its error is stored, and a retry outside the timeout does not start the method again', async () => {
    const exceptTimeouts: Step = (handle, context) =>
      handle().pipe(
        catchError((error) => (context.tries === 1 ? throwError(() => error) : handle())),
      );
    expect(await play(around(exceptTimeouts, limit), failsOnce)).toEqual(['unknown', 'Aborted', 1]);
  });
});

test('an interceptor that races a timer, and then retries, does not start the method beside its first run', async () => {
  const racing: Step = async (handle, context) => {
    await Promise.race([lastValueFrom(handle()), sleep(10)]);
    const retried = lastValueFrom(handle());
    context.onTimeout();
    return of(await retried);
  };
  expect(await play(around(racing))).toEqual(['unknown', 'unknown', 1]);
});

test('a late result goes through the outer interceptors, which may hide its fields', async () => {
  const hide = piped(map(({ id }) => ({ id })));
  const [, repeat] = await play(around(hide, limit), (id) => ({ id, card: 'hunter2' }));
  expect(repeat).toEqual({ id: 1 });
});

test("a key that expires before a resend arrives is not the call's only record", async () => {
  let runs = 0;
  const { port } = await startHandlers({ pay: [Idempotent({ ttlMs: 1 }), () => ++runs] });
  const relay = await relayTo(port);
  const client = clientOf(relay.port, { retries: 1 });
  await client.connect();
  relay.once('reply', () => sleep(50, 'cut' as const));
  expect([await client.call('pay', 0, key), runs, relay.connections]).toEqual([1, 1, 2]);
});
