// What a stored key says after each way in which a run can end.
import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, UseGuards, UseInterceptors } from '@nestjs/common';
import { EventPattern, MessagePattern, RpcException } from '@nestjs/microservices';
import { Idempotent, MemoryIdempotencyStore, Repeatable, type WireContext } from 'nestwire';
import { fromEvent, interval, lastValueFrom, map, of, retry, takeUntil } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { clientOf, controllerOf, logs, startHandlers, startProvider } from '../support/apps.js';
import { record } from '../support/channels.js';
import { Timeout } from '../support/interceptors.js';
import { relayTo } from '../support/raw-peer.js';
import { gate, until } from '../support/waiting.js';

const key = { idempotencyKey: 'k' };
const UNKNOWN = { code: 'UNAVAILABLE', outcome: 'unknown' };
const piped = (operator: any) =>
  UseInterceptors({ intercept: (_, next) => next.handle().pipe(operator) });
const told = (reply: Promise<unknown>) => reply.catch(({ message }) => message);

/** Notes what a transaction would do. */
function Transaction(steps: string[], commit?: (context: WireContext) => unknown) {
  return UseInterceptors({
    async intercept(execution, next) {
      await Promise.resolve(steps.push('begin'));
      try {
        const result = await lastValueFrom(next.handle());
        await commit?.(execution.getArgByIndex(1));
        return (steps.push('commit'), of(result));
      } catch (error) {
        steps.push('rollback');
        throw error;
      }
    },
  });
}

describe('after an interceptor has given up', () => {
  const Race = UseInterceptors({
    intercept: (_, next) =>
      Promise.race([
        lastValueFrom(next.handle()).then((value) => of(value)),
        sleep(30).then(() => Promise.reject(new RpcException('Late'))),
      ]),
  });
  const failing = () => Promise.reject(new RpcException('No commit'));

  test.each<[string, (steps: string[]) => MethodDecorator[], unknown, string]>([
    [
      'a transaction inside commits once',
      (steps) => [Timeout(30), Transaction(steps)],
      1,
      'begin,commit',
    ],
    ['so it does inside a race', (steps) => [Race, Transaction(steps)], 1, 'begin,commit'],
    [
      'its failed commit is the answer',
      (steps) => [Timeout(30), Transaction(steps, failing)],
      'No commit',
      'begin,rollback',
    ],
    [
      'a transaction outside leaves the outcome unknown',
      (steps) => [Transaction(steps), Timeout(30)],
      expect.stringContaining('cut off'),
      'begin,rollback,begin,rollback',
    ],
    [
      'a retry waits for the first pass',
      (steps) => [piped(retry(1)), Timeout(30), Transaction(steps)],
      1,
      'begin,commit',
    ],
  ])('%s', async (_, decorators, answer, expected) => {
    const [work, steps] = [gate(), [] as string[]];
    let runs = 0;
    const { client } = await startHandlers({
      order: [...decorators(steps), Idempotent(), () => (runs++, work.opened.then(() => runs))],
    });
    expect(await client.failure('order', 0, key)).toMatchObject({ outcome: 'unknown' });
    work.open();
    expect([await told(client.call('order', 0, key)), steps.join(), runs]).toEqual([
      answer,
      expected,
      1,
    ]);
  });
});

test('a replay runs no interceptor', async () => {
  const steps: string[] = [];
  const { client } = await startHandlers({
    order: [Transaction(steps), Idempotent(), () => 'made'],
  });
  for (const _ of [1, 2]) expect(await client.call('order', 0, key)).toBe('made');
  expect([steps, logs]).toEqual([['begin', 'commit'], []]);
});

test('a scope that an interceptor sets is honoured, with a warning, and its replay raises no error', async () => {
  const steps: string[] = [];
  let runs = 0;
  const signIn = UseInterceptors({
    intercept(execution, next) {
      const context = execution.getArgByIndex(1);
      context.user = { sub: context.getHeaders().get('user') };
      return next.handle();
    },
  });
  const { client } = await startHandlers({
    order: [Transaction(steps), signIn, Idempotent(), () => ++runs],
  });
  const replies = [];
  for (const user of ['a', 'b', 'a'])
    replies.push(await client.call('order', 0, { ...key, headers: { user } }));
  await until(() => steps.length === 6);
  expect([replies, steps.includes('rollback')]).toEqual([[1, 2, 1], false]);
  expect(logs).toEqual([expect.stringContaining('depends on an interceptor')]);
});

describe('releaseIdempotencyKey()', () => {
  test.each([MessagePattern, EventPattern])('holds when the commit fails (%#)', async (Pattern) => {
    let runs = 0;
    const commit = (context: WireContext) => {
      if (runs > 1) return;
      context.releaseIdempotencyKey();
      throw new RpcException('No commit');
    };
    const controllers = [
      controllerOf({ order: [Transaction([], commit), Idempotent(), () => ++runs] }, Pattern),
    ];
    const client = clientOf((await startProvider({ controllers })).port);
    for (const _ of [1, 2, 3]) await told(client.call('order', 0, key));
    expect(runs).toBe(2);
  });

  test('ends when the handler is entered again', async () => {
    let runs = 0;
    const { client } = await startHandlers({
      order: [
        piped(retry(1)),
        Idempotent(),
        (_, context) => {
          if (++runs === 1) context.releaseIdempotencyKey();
          throw new RpcException(`Run ${runs}`);
        },
      ],
    });
    for (const _ of [1, 2]) expect(await told(client.call('order', 0, key))).toBe('Run 2');
  });

  test('does not let a resend of the same call run again', async () => {
    let runs = 0;
    const { port, client } = await startHandlers({
      order: [
        Idempotent({ onError: 'release' }),
        () => Promise.reject(new RpcException(`Run ${++runs}`)),
      ],
    });
    const relay = await relayTo(port);
    const resending = clientOf(relay.port, { retries: 1 });
    await resending.connect();
    relay.once('reply', () => 'cut');
    expect([
      await told(resending.call('order', 0, key)),
      await told(client.call('order', 0, key)),
    ]).toEqual(['Run 1', 'Run 2']);
  });
});

test("a pipe's refusal leaves its key free, whatever other calls enter the method meanwhile", async () => {
  const [held, refusal] = [gate(), gate()];
  let isRefusing = true;
  const pipe = {
    transform: (id: string) =>
      id === 'a' && isRefusing
        ? (held.open(), refusal.opened.then(() => Promise.reject(new RpcException('No'))))
        : id,
  };
  const Handlers = controllerOf({ order: [Idempotent(), (id) => id] });
  const { app, port } = await startProvider({ controllers: [Handlers] }, {}, (each) =>
    each.useGlobalPipes(pipe),
  );
  const client = clientOf(port);
  const refused = client.failure('order', 'a', key);
  await held.opened;
  app.get<any>(Handlers).order('direct');
  refusal.open();
  await refused;
  isRefusing = false;
  expect(await client.call('order', 'a', key)).toBe('a');
});

describe("the caller's leaving, or the provider's", () => {
  const aborted = (signal: AbortSignal) =>
    new Promise((_, reject) => (signal.onabort = () => reject(signal.reason)));

  test.each(['inherited deadline', 'cancel', 'shutdown', 'stream', 'closing stream'])(
    'abandons the key: %s',
    async (how) => {
      const bank = await startHandlers({
        charge: (_, { signal }) => aborted(signal).catch(() => 0),
      });
      const entered = gate();
      const runs: Record<string, (context: WireContext) => unknown> = {
        'inherited deadline': () => bank.client.call('charge'),
        cancel: ({ signal }) => aborted(signal),
        shutdown: ({ closing }) => aborted(closing),
        stream: ({ signal }) => interval(10_000).pipe(takeUntil(fromEvent(signal, 'abort'))),
        'closing stream': ({ closing }) =>
          interval(10_000).pipe(takeUntil(fromEvent(closing, 'abort'))),
      };
      const idempotencyStore = new MemoryIdempotencyStore();
      const start = (onAbandoned: 'run' | 'fail') =>
        startHandlers(
          {
            order: [
              Idempotent({ onAbandoned, onError: 'release' }),
              (_, context) =>
                context.isRecovery ? 'recovered' : (entered.open(), runs[how](context)),
            ],
          },
          { idempotencyStore },
        );
      const first = await start('fail');
      const cancel = new AbortController();
      const timeoutMs = how === 'inherited deadline' ? 300 : undefined;
      const sent = told(
        first.client.collect('order', 0, { ...key, timeoutMs, signal: cancel.signal }),
      );
      await entered.opened;
      await sleep(20);
      if (how === 'cancel' || how === 'stream') cancel.abort();
      else if (!timeoutMs) await first.app.close();
      await sent;
      expect(await (await start('fail')).client.failure('order', 0, key)).toMatchObject(UNKNOWN);
      expect(await (await start('run')).client.call('order', 0, key)).toBe('recovered');
    },
  );

  test("does not hide the handler's own error", async () => {
    const [entered, work] = [gate(), gate()];
    const { client } = await startHandlers({
      order: [
        Idempotent(),
        () => (
          entered.open(),
          work.opened.then(() => Promise.reject(new RpcException('Declined')))
        ),
      ],
    });
    const cancel = new AbortController();
    const sent = client.failure('order', 0, { ...key, signal: cancel.signal });
    await entered.opened;
    cancel.abort();
    await Promise.all([sent, client.ping()]);
    work.open();
    expect(await told(client.call('order', 0, key))).toBe('Declined');
  });
});

test('a sibling that throws at once does not drop a keyed handler', async () => {
  const runs: string[] = [];
  const slowGuard = UseGuards({ canActivate: () => sleep(20, true) });
  @Controller()
  class Siblings {
    @EventPattern('paid') @Repeatable() mail() {
      throw new RpcException('No address');
    }
    @EventPattern('paid') @slowGuard @Idempotent() @piped(map(String)) ship() {
      runs.push('ship');
    }
  }
  const client = clientOf((await startProvider({ controllers: [Siblings] })).port);
  const ended = record('nestwire:server:end');
  for (const count of [1, 2])
    await client.tell('paid', 0, key).then(() => until(() => ended.length === count));
  expect([runs, ended[0].error?.code]).toEqual([['ship'], 'UNKNOWN']);
});
