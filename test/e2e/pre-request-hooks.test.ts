// Nest 12's pre-request hooks stand outside the guards, where a request logger or a limiter goes.
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { UseGuards, UseInterceptors } from '@nestjs/common';
import { Idempotent, type WireServerOptions } from 'nestwire';
import {
  catchError,
  concatWith,
  firstValueFrom,
  from,
  finalize,
  ignoreElements,
  interval,
  map,
  NEVER,
  range,
  retry,
  take,
  tap,
  timeout,
  timer,
} from 'rxjs';
import { describe, expect, test, vi } from 'vitest';
import { clientOf, controllerOf, startProvider } from '../support/apps.js';
import { record } from '../support/channels.js';
import { Timeout } from '../support/interceptors.js';
import { NEST_MAJOR } from '../support/nest.js';
import { gate, until } from '../support/waiting.js';

const key = { idempotencyKey: 'k' };
const Passing = UseInterceptors({ intercept: (_, next) => next.handle() });
const piped =
  (...operators: any[]) =>
  (_: unknown, next: any) =>
    next().pipe(...operators);

async function start(handler: any, innerHooks: any[] = [], options: WireServerOptions = {}) {
  const ends: string[] = [];
  const logger = piped(
    tap({ complete: () => ends.push('completed'), error: () => ends.push('failed') }),
  );
  const controllers = [controllerOf({ work: handler, ping: () => 'pong' })];
  const { port } = await startProvider({ controllers }, options, (app: any) =>
    app.registerPreRequestHook(logger, ...innerHooks),
  );
  const answered = record('nestwire:server:end');
  const endsOf = (count: number) =>
    until(() => answered.length >= count && ends.length >= count && ends);
  return { client: clientOf(port), endsOf };
}

describe.skipIf(NEST_MAJOR < 12)('a pre-request hook', () => {
  describe.each<[string, MethodDecorator[], object, any[]]>([
    ['with no interceptor', [], {}, []],
    ['with an interceptor', [Passing], {}, []],
    ['with a key', [Idempotent()], key, []],
    ['around a hook that ends late', [], {}, [piped(concatWith(timer(5).pipe(ignoreElements())))]],
  ])('%s', (_, decorators, options, hooks) => {
    async function cancel(
      method: (entered: () => void, signal: AbortSignal) => unknown,
      more: MethodDecorator[] = [],
    ) {
      const entered = gate();
      const handler = [
        ...more,
        ...decorators,
        (_: unknown, { signal }: any) => method(entered.open, signal),
      ];
      const { client, endsOf } = await start(handler, hooks);
      const subscription = client.send('work', 0, options).subscribe();
      await entered.opened;
      subscription.unsubscribe();
      return endsOf(1);
    }
    const aborted = (signal: AbortSignal) => new Promise((resolve) => (signal.onabort = resolve));

    test('sees the result of a Promise whose caller has left', async () => {
      const ends = await cancel(
        (entered, signal) => (entered(), aborted(signal).then(() => sleep(10, 1))),
      );
      expect(ends).toEqual(['completed']);
    });

    test('sees an error when an Observable is stopped', async () => {
      const stopped = vi.fn();
      const ends = await cancel((entered) => interval(5).pipe(tap(entered), finalize(stopped)));
      expect([ends, stopped.mock.calls.length]).toEqual([['failed'], 1]);
    });

    test('sees an error when a stream is returned too late', async () => {
      const ends = await cancel(
        (entered, signal) => (entered(), aborted(signal).then(() => NEVER)),
      );
      expect(ends).toEqual(['failed']);
    });

    test('sees an error when the caller leaves during a guard, and the method is not started', async () => {
      const [inGuard, method] = [gate(), vi.fn()];
      const guard = UseGuards({
        canActivate: (execution) => (
          inGuard.open(),
          aborted(execution.getArgByIndex(1).signal).then(() => true)
        ),
      });
      const { client, endsOf } = await start([guard, ...decorators, method], hooks);
      const subscription = client.send('work', 0, options).subscribe();
      await inGuard.opened;
      subscription.unsubscribe();
      expect([await endsOf(1), method.mock.calls]).toEqual([['failed'], []]);
    });

    test('sees an error when a value cannot be sent', async () => {
      const { client, endsOf } = await start(
        [...decorators, () => interval(1).pipe(map(() => Readable.from([])))],
        hooks,
      );
      await client.failure('work', 0, options);
      expect(await endsOf(1)).toEqual(['failed']);
    });

    test('sees a repeated call end, replayed or not', async () => {
      const { client, endsOf } = await start([...decorators, () => 1], hooks);
      for (const _ of [1, 2]) await client.collect('work', 0, options);
      expect(await endsOf(2)).toEqual(['completed', 'completed']);
    });
  });

  test('that goes on after a cancel does not keep the permit', async () => {
    const hook = piped(catchError(() => NEVER));
    const { client } = await start(() => interval(1), [hook], { maxConcurrentCalls: 1 });
    await client.call('work');
    expect(await until(() => client.call('ping').catch(() => undefined), 10_000)).toBe('pong');
  });

  test('that fails after the first value says that the handler ran', async () => {
    const hook = (_: unknown, next: any) =>
      from(firstValueFrom(next()).then(() => Promise.reject(new Error('No'))));
    const { client } = await start([Passing, () => 1], [hook]);
    expect(await client.failure('work')).toMatchObject({ outcome: 'ran' });
  });

  test('that times out leaves the outcome unknown', async () => {
    const work = gate();
    const { client } = await start(() => work.opened, [piped(timeout(20))]);
    expect(await client.failure('work')).toMatchObject({ outcome: 'unknown' });
    work.open();
  });

  test.each([
    ['itself', [piped(timeout(20), retry(1))], []],
    ['an interceptor', [piped(retry(1))], [Timeout(20)]],
  ])(
    'that retries after a timeout of %s gets neither a second run nor the first',
    async (_, hooks, decorators) => {
      const method = vi.fn(() => sleep(100, 'made'));
      const { client } = await start([Idempotent(), ...decorators, method], hooks);
      for (const _ of [1, 2])
        expect(await client.failure('work', 0, key)).toMatchObject({ outcome: 'unknown' });
      expect(method).toHaveBeenCalledOnce();
    },
  );
});

test.skipIf(NEST_MAJOR < 12)("a hook's take stops a source that emits at once", async () => {
  let made = 0;
  const { client } = await start(() => range(0, 1000).pipe(tap(() => made++)), [piped(take(3))]);
  expect([await client.collect('work'), made]).toEqual([[0, 1, 2], 3]);
});
