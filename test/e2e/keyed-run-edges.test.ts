// The rare turns that a call can take on the provider, where a slip means a second run, a leak or a hang.
import { Readable } from 'node:stream';
import { UseInterceptors } from '@nestjs/common';
import { EventPattern, MessagePattern, RpcException } from '@nestjs/microservices';
import Sqlite from 'libsql';
import { Idempotent, MemoryIdempotencyStore } from 'nestwire';
import { KeyTable } from 'nestwire/sql';
import { concatMap, concatWith, map, NEVER, range, retry, Subject, take, takeUntil } from 'rxjs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { LoadShedder } from '../../packages/core/index.js';
import { LINGER_MS } from '../../packages/transport/pipeline/handler-run.js';
import { StartGate } from '../../packages/transport/server/start-gate.js';
import { clientOf, controllerOf, startHandlers, startProvider } from '../support/apps.js';
import { record } from '../support/channels.js';
import { NEST_MAJOR } from '../support/nest.js';
import { RawPeer, relayTo, request } from '../support/raw-peer.js';
import { gate, until } from '../support/waiting.js';

const key = { idempotencyKey: 'k' };
const UNKNOWN = { code: 'UNAVAILABLE', outcome: 'unknown' };
const NOT_KEPT = { code: 'DATA_LOSS', outcome: 'ran' };

const piped = (...operators: any[]) =>
  UseInterceptors({ intercept: (_, next) => next.handle().pipe(...(operators as [])) });
/** Awaits something before it calls the handler, as a transaction or a queue does. */
const Awaiting = (wait: () => Promise<unknown> = () => Promise.resolve()) =>
  UseInterceptors({ intercept: (_, next) => wait().then(() => next.handle()) });

function restoredAfterTest<Spy extends { mockRestore(): void }>(spy: Spy) {
  onTestFinished(() => spy.mockRestore());
  return spy;
}

/** A timeout interceptor that fires when the test says so. `passes` counts the times that it was reached. */
function manualTimeout() {
  const fired = new Subject<void>();
  const errors = fired.pipe(
    map(() => {
      throw new RpcException('Timed out');
    }),
  );
  const limit = {
    passes: 0,
    fire: () => fired.next(),
    Timeout: UseInterceptors({
      intercept: (_, next) => (limit.passes++, next.handle().pipe(takeUntil(errors))),
    }) as MethodDecorator,
  };
  return limit;
}

/** A method that outlasts its timeout, and gives its result once `finish` is called. */
function lateMethod(result: () => unknown = () => 'made') {
  const [limit, work] = [manualTimeout(), gate()];
  const method = vi.fn(async () => {
    if (method.mock.calls.length === 1) setImmediate(() => limit.fire());
    await work.opened;
    return result();
  });
  return { limit, method, finish: work.open };
}

async function startEvent(handler: any, options = {}) {
  const controllers = [controllerOf({ paid: handler }, EventPattern)];
  const { port } = await startProvider({ controllers }, options);
  const ended = record('nestwire:server:end');
  return { client: clientOf(port), endOf: (count: number) => until(() => ended.length >= count) };
}

describe('a repeat of a key whose method ended after a timeout', () => {
  async function repeatBehind(outer: MethodDecorator[], result?: () => unknown) {
    const { limit, method, finish } = lateMethod(result);
    const { client } = await startHandlers({
      order: [Idempotent(), ...outer, limit.Timeout, method],
    });
    await client.failure('order', 0, key);
    finish();
    const repeat = await client.failure('order', 0, key);
    expect(method).toHaveBeenCalledOnce();
    return repeat;
  }

  test("is not given the timeout's error if the late result times out too", async () => {
    let passes = 0;
    const impatient = UseInterceptors({
      intercept: (_, next) =>
        next.handle().pipe(takeUntil(++passes === 2 ? Promise.reject(new Error('Again')) : NEVER)),
    });
    expect(await repeatBehind([impatient])).toMatchObject(NOT_KEPT);
  });

  test('is not given a part of the values that an interceptor makes of the late result', async () => {
    expect(await repeatBehind([piped(concatMap(() => range(1500)))])).toMatchObject(NOT_KEPT);
  });

  test('does not wait for a stream that the method then returned', async () => {
    expect(await repeatBehind([], () => NEVER)).toMatchObject(UNKNOWN);
  });
});

describe.skipIf(NEST_MAJOR < 12)('a pre-request hook may have rolled back a late result', () => {
  async function start(hook: (context: unknown, next: any) => unknown) {
    const late = lateMethod();
    const controllers = [controllerOf({ order: [Idempotent(), late.limit.Timeout, late.method] })];
    const { port } = await startProvider({ controllers }, {}, (app: any) =>
      app.registerPreRequestHook(hook),
    );
    return { ...late, client: clientOf(port) };
  }

  test('so a repeat is not given it', async () => {
    const { client, finish } = await start((_, next) => next());
    await client.failure('order', 0, key);
    finish();
    expect(await client.failure('order', 0, key)).toMatchObject(UNKNOWN);
  });

  test("so an event's key does not count as done", async () => {
    const idempotencyStore = new MemoryIdempotencyStore();
    const writes = (['abandon', 'complete'] as const).map((name) =>
      vi.spyOn(idempotencyStore, name),
    );
    const { limit, method, finish } = lateMethod();
    const controllers = [
      controllerOf({ paid: [Idempotent(), limit.Timeout, method] }, EventPattern),
    ];
    const { port } = await startProvider({ controllers }, { idempotencyStore }, (app: any) =>
      app.registerPreRequestHook((_: unknown, next: any) => next()),
    );
    const ended = record('nestwire:server:end');
    await clientOf(port).tell('paid', 0, key);
    await until(() => ended.length === 1);
    finish();
    const counts = () => writes.map(({ mock }) => mock.calls.length);
    expect(await until(() => counts().includes(1) && counts())).toEqual([1, 0]);
  });

  test("so the hook's own retry is not given it", async () => {
    const { client, limit, method, finish } = await start((_, next) => next().pipe(retry(1)));
    const failure = client.failure('order', 0, key);
    await until(() => limit.passes === 2);
    finish();
    expect(await failure).toMatchObject({ outcome: 'unknown' });
    expect(method).toHaveBeenCalledOnce();
  });
});

describe('a keyed event', () => {
  test('that times out in a queue does not run later, in a transaction that is over', async () => {
    const [limit, queued, turn] = [manualTimeout(), gate(), gate()];
    const runs: unknown[] = [];
    const { client, endOf } = await startEvent([
      Idempotent(),
      Awaiting(),
      limit.Timeout,
      Awaiting(() => (queued.open(), turn.opened)),
      (_: unknown, context: any) => runs.push(context.getHeaders().get('copy')),
    ]);
    await client.tell('paid', 0, { ...key, headers: { copy: 'first' } });
    await queued.opened;
    limit.fire();
    await endOf(1);
    turn.open();
    await client.tell('paid', 0, { ...key, headers: { copy: 'second' } });
    await endOf(2);
    expect(runs).toEqual(['second']);
  });

  test('that times out while it waits for its key still runs, however long the wait', async () => {
    const idempotencyStore: any = new MemoryIdempotencyStore();
    const [limit, asked, answered, method] = [manualTimeout(), gate(), gate(), vi.fn()];
    const claim = idempotencyStore.claim.bind(idempotencyStore);
    idempotencyStore.claim = (given: unknown) => (
      asked.open(),
      answered.opened.then(() => claim(given))
    );
    const { client, endOf } = await startEvent([limit.Timeout, Idempotent(), method], {
      idempotencyStore,
    });
    // With a token and no user, the key is claimed inside the interceptors.
    await client.tell('paid', 0, { ...key, headers: { authorization: 'Bearer t' } });
    await asked.opened;
    const setTimer = setTimeout;
    const hurried = restoredAfterTest(vi.spyOn(globalThis, 'setTimeout')).mockImplementation(
      (step: any, ms?: number, ...rest: any[]) =>
        setTimer(step, ms === LINGER_MS ? 1 : ms, ...rest),
    );
    limit.fire();
    await client.ping();
    // Timers of one length ring in order, so a limit on the wait would have run out by now.
    await new Promise((resolve) => setTimer(resolve, 1));
    hurried.mockRestore();
    answered.open();
    await endOf(1);
    expect(method).toHaveBeenCalledOnce();
  });

  test('keeps its key when the undoing of its failed claim lands late', async () => {
    const idempotencyStore = new MemoryIdempotencyStore();
    const claim = vi.spyOn(idempotencyStore, 'claim').mockImplementationOnce(() => {
      throw new Error('No answer');
    });
    const method = vi.fn(() => idempotencyStore.release(claim.mock.calls[0][0]));
    const { client, endOf } = await startEvent([Idempotent(), method], { idempotencyStore });
    for (const count of [1, 2]) await client.tell('paid', 0, key).then(() => endOf(count));
    expect(method).toHaveBeenCalledOnce();
  });
});

test('a keyed handler still forwards its token after its caller has left', async () => {
  const bank = await startHandlers(
    { charge: (_, context) => context.getHeaders().get('authorization') },
    {},
    { forwardAuthorization: true },
  );
  const [entered, left] = [gate(), gate()];
  const { client } = await startHandlers({
    order: [
      Idempotent({ scope: () => 'shop' }),
      () => (entered.open(), left.opened.then(() => bank.client.call('charge'))),
    ],
  });
  const options = { ...key, headers: { authorization: 'Bearer t' } };
  const subscription = client.send('order', 0, options).subscribe();
  await entered.opened;
  subscription.unsubscribe();
  await client.ping();
  left.open();
  expect(await client.call('order', 0, options)).toBe('Bearer t');
});

test.each(['running', 'abandoned'] as const)(
  "a resend that wins its key runs, though an earlier attempt's own record is %s",
  async (state) => {
    const idempotencyStore = new MemoryIdempotencyStore();
    const claim = idempotencyStore.claim.bind(idempotencyStore);
    idempotencyStore.claim = (given) => (given.sequence === '' ? claim(given) : { state });
    const { port } = await startHandlers(
      { pay: [Idempotent({ key: () => 'k' }), () => 'paid'] },
      { idempotencyStore },
    );
    const peer = await RawPeer.open(port);
    peer.write(request(1, 'pay', 0, { attempt: 2, retry: { callId: 1, storeId: peer.storeId } }));
    expect(await peer.answer()).toMatchObject({ value: 'paid' });
  },
);

test('a key is freed as soon as its record under an older name refuses the call', async () => {
  const idempotencyStore = new MemoryIdempotencyStore();
  const claim = idempotencyStore.claim.bind(idempotencyStore);
  vi.spyOn(idempotencyStore, 'claim')
    .mockImplementationOnce(claim)
    .mockReturnValueOnce({ state: 'abandoned' });
  const [held, turn] = [gate(), gate()];
  let passes = 0;
  const slowOnce = Awaiting(async () => ++passes === 1 && (held.open(), turn.opened));
  const controllers = [
    controllerOf({ pay: [slowOnce, Idempotent({ key: () => 'k' }), () => 'paid'] }, () =>
      MessagePattern({ a: 1, b: 2 }),
    ),
  ];
  const peer = await RawPeer.open(
    (await startProvider({ controllers }, { idempotencyStore })).port,
  );
  peer.write(request(1, '{"b":2,"a":1}', 0));
  await held.opened;
  peer.write(request(2, '{"a":1,"b":2}', 0));
  expect(await peer.answer()).toMatchObject({ id: 2, value: 'paid' });
  turn.open();
});

describe('with a key table', () => {
  test('a retry after a timeout and a possible rollback gets the committed result', async () => {
    const database = new Sqlite(':memory:');
    onTestFinished(() => void database.close());
    const query = async (sql: string, params: string[] = []): Promise<any> =>
      database.prepare(sql)[/^SELECT|RETURNING/.test(sql) ? 'all' : 'run'](params);
    const keyTable = new KeyTable({ dialect: 'sqlite' });
    await keyTable.create(query);
    const { limit, method: work, finish } = lateMethod();
    const { client } = await startHandlers({
      order: [
        Idempotent({ keyTable }),
        piped(retry(1)),
        Awaiting(),
        limit.Timeout,
        async (_, context) => {
          await query('BEGIN');
          return context.once(query, work).finally(() => query('COMMIT'));
        },
      ],
    });
    const reply = client.call('order', 0, key);
    await until(() => limit.passes === 2);
    finish();
    expect([await reply, work.mock.calls.length]).toEqual(['made', 1]);
  });

  test.each([
    ['starts again if it has given no value', [], 2],
    ['does not give its first value twice', ['first'], 1],
  ])('a stream whose insert meets contention %s', async (_, values, expectedRuns) => {
    let runs = 0;
    const query = () =>
      Promise.reject(Object.assign(new Error('Failed'), { code: runs === 1 ? '40001' : '0' }));
    const { client } = await startHandlers({
      order: [
        Idempotent({ keyTable: new KeyTable({ dialect: 'postgres' }) }),
        async function* (_data, context) {
          runs++;
          yield* values;
          await context.once(query, () => 0);
        },
      ],
    });
    await client.failure('order', 0, key);
    expect(runs).toBe(expectedRuns);
  });
});

describe('a keyed call that is shed', () => {
  const overload = () =>
    restoredAfterTest(vi.spyOn(LoadShedder.prototype, 'refuses')).mockReturnValue(true);

  test('leaves no record to refuse its resend, which is let in', async () => {
    const { port } = await startHandlers(
      { pay: [Idempotent({ key: () => 'k', ttlMs: 60_000 }), () => 'paid'] },
      { shedLoad: true },
    );
    const peer = await RawPeer.open(port);
    const options = { timeoutMs: 30_000, retry: { callId: 1, storeId: peer.storeId } };
    overload();
    peer.write(request(1, 'pay', 0, options));
    expect(await peer.answer()).toMatchObject({ message: expect.stringContaining('shedLoad') });
    peer.write(request(2, 'pay', 0, { ...options, attempt: 2 }));
    expect(await peer.answer()).toMatchObject({ value: 'paid' });
  });

  test('is not told that it has not run, if its key is in a table', async () => {
    const { client } = await startHandlers(
      { pay: [Idempotent({ keyTable: new KeyTable({ dialect: 'postgres' }) }), () => 'paid'] },
      { shedLoad: true },
      { busyWaitMs: 0 },
    );
    overload();
    expect(await client.failure('pay', 0, key)).toMatchObject({
      code: 'RESOURCE_EXHAUSTED',
      outcome: 'unknown',
    });
  });
});

describe('a Readable is destroyed', () => {
  const quiet = () => new Readable({ objectMode: true, read: () => undefined });

  test('if it is returned after a timeout has answered', async () => {
    const source = quiet();
    const { limit, method, finish } = lateMethod(() => source);
    const { client } = await startHandlers({ read: [limit.Timeout, method] });
    await client.failure('read');
    finish();
    expect(await until(() => source.destroyed)).toBe(true);
  });

  test('as soon as an interceptor stops reading it, though the call goes on', async () => {
    const [source, last] = [quiet(), gate<string>()];
    source.push('first');
    const { client } = await startHandlers({
      read: [piped(take(1), concatWith(last.opened)), () => source],
    });
    const values = client.collect('read');
    await until(() => source.destroyed);
    last.open('last');
    expect(await values).toEqual(['first', 'last']);
  });
});

test('a call that waits behind a backlog of replies is not started once its caller has gone', async () => {
  const report = vi.fn(() => 'x'.repeat(100_000));
  const { app, port } = await startHandlers({ report });
  const relay = await relayTo(port);
  const client = clientOf(relay.port);
  await client.call('report');
  restoredAfterTest(vi.spyOn(StartGate.prototype as any, 'roomBytes', 'get')).mockReturnValue(0);
  const waiting = restoredAfterTest(vi.spyOn(StartGate.prototype, 'wait'));
  const failure = client.failure('report');
  await until(() => waiting.mock.calls.length === 1);
  relay.close();
  await failure;
  await app.close();
  expect(report).toHaveBeenCalledOnce();
});
