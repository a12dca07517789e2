// Draws interceptors from RxJS's operators, and holds plain and keyed handlers to what Transport.TCP answers.
import { setTimeout as sleep } from 'node:timers/promises';
import { UseInterceptors } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { RpcException, Transport } from '@nestjs/microservices';
import { Idempotent } from 'nestwire';
import * as rx from 'rxjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import {
  clientOf,
  controllerOf,
  logs,
  moduleOf,
  startHandlers,
  startProvider,
} from '../support/apps.js';
import { freePort, HOST } from '../support/ports.js';
import { seededRandom } from '../support/random.js';
import { stockClient } from '../support/stock.js';
import { repeat, until } from '../support/waiting.js';

const FIRST_SEED = Number(process.env.SEED ?? 1);
const SCENARIOS = Number(process.env.SCENARIOS ?? 400);
const LONG_MS = 600_000;

const fail = (message: string): never => {
  throw new RpcException(message);
};
const sizeOf = (value: unknown) => JSON.stringify(value).length;
const isOdd = (_: unknown, index: number) => index % 2 === 1;

// What each gives depends on the values alone, and not on when they come.
const OPERATORS: Record<string, () => rx.OperatorFunction<any, any>> = {
  map: () => rx.map((value) => [value]),
  filter: () => rx.filter(isOdd),
  take: () => rx.take(2),
  first: () => rx.first(),
  last: () => rx.last(),
  skip: () => rx.skip(20),
  takeLast: () => rx.takeLast(3),
  scan: () => rx.scan((sum, value) => sum + sizeOf(value), 0),
  count: () => rx.count(),
  toArray: () => rx.toArray(),
  pairwise: () => rx.pairwise(),
  bufferCount: () => rx.bufferCount(25),
  windowCount: () =>
    rx.pipe(
      rx.windowCount(18),
      rx.mergeMap((window) => window.pipe(rx.count())),
    ),
  groupBy: () =>
    rx.pipe(
      rx.groupBy(sizeOf),
      rx.mergeMap((group) => group.pipe(rx.count())),
    ),
  throttleTime: () => rx.throttleTime(LONG_MS),
  debounceTime: () => rx.debounceTime(LONG_MS),
  bufferTime: () => rx.bufferTime(LONG_MS),
  timeout: () => rx.timeout(LONG_MS),
  concatMap: () => rx.concatMap(async (value) => value),
  fanOut: () => rx.mergeMap((value) => [value, 'copy']),
  switchMap: () => rx.switchMap((value) => rx.of(value)),
  delay: () =>
    rx.pipe(
      rx.materialize(),
      rx.concatMap((each) => sleep(0, each)),
      rx.dematerialize(),
    ),
  zip: () => rx.zipWith(rx.range(0, 30)),
  share: () => rx.share(),
  startWith: () => rx.startWith('start'),
  endWith: () => rx.endWith('end'),
  ignoreElements: () => rx.ignoreElements(),
  defaultIfEmpty: () => rx.defaultIfEmpty('nothing'),
  throwing: () => rx.map((value, index) => (index === 1 ? fail('In an operator') : value)),
  recover: () => rx.catchError(() => rx.of('recovered')),
  rethrow: () => rx.catchError(() => fail('Wrapped')),
  retry: () => rx.retry(1),
  repeat: () => rx.repeat(2),
  finalize: () => rx.finalize(() => undefined),
};

const STYLES: Record<string, (values: () => rx.Observable<unknown>) => any> = {
  piped: (values) => values(),
  async: async (values) => values(),
  awaiting: (values) => sleep(1).then(values),
  gathering: async (values) => rx.from(await rx.lastValueFrom(values().pipe(rx.toArray()))),
  byHand: (values) =>
    new rx.Observable((subscriber) =>
      values().subscribe({
        next: (value) => subscriber.next(value),
        error: (error) => subscriber.error(error),
        complete: () => subscriber.complete(),
      }),
    ),
};

async function* numbers(count: number, error?: string) {
  for (let index = 0; index < count; index++) yield index;
  if (error) fail(error);
}

/** `stream` makes an Observable of a generator for the stock transport, which cannot send one. */
const METHODS: Record<string, (run: number, stream: (values: any) => unknown) => unknown> = {
  value: () => 1,
  promise: () => sleep(1, 1),
  throws: () => fail('In the method'),
  failsOnce: (run) => sleep(1).then(() => (run === 1 ? fail('Once') : run)),
  empty: () => rx.EMPTY,
  observable: () => rx.range(0, 40),
  asyncObservable: () => rx.from(numbers(40)),
  generator: (_, stream) => stream(numbers(40)),
  brokenGenerator: (_, stream) => stream(numbers(3, 'In the stream')),
};

function draw(seed: number) {
  const random = seededRandom(seed);
  const pick = (choices: object) =>
    Object.keys(choices)[Math.floor(random() * Object.keys(choices).length)];
  const interceptors = [1, 2, 3].map(() => ({
    style: pick(STYLES),
    operators: Array.from({ length: Math.floor(random() * 3) }, () => pick(OPERATORS)),
  }));
  return { seed, interceptors, method: pick(METHODS) };
}

type Scenario = ReturnType<typeof draw>;

/** Each interceptor, and the method, does what the payload says. */
function handlerOf(stream: (values: any) => unknown, keyAt?: number) {
  const decorators: MethodDecorator[] = [0, 1, 2].map((index) =>
    UseInterceptors({
      intercept(execution, next) {
        const { style, operators } = execution.switchToRpc().getData<Scenario>().interceptors[
          index
        ];
        const chain = operators.map((name) => OPERATORS[name]());
        return STYLES[style](() => next.handle().pipe(...(chain as [])));
      },
    }),
  );
  if (keyAt !== undefined) decorators.splice(keyAt, 0, Idempotent());
  const method = ({ method: name }: Scenario, context: any) => {
    context.runs = (context.runs ?? 0) + 1;
    return METHODS[name](context.runs, stream);
  };
  return [...decorators, method] as any;
}

const answerOf = (replies: rx.Observable<unknown>) =>
  rx.lastValueFrom(
    replies.pipe(
      rx.catchError(({ message }) => rx.of({ error: message })),
      rx.toArray(),
    ),
  );

test('whatever the interceptors, plain and keyed handlers answer as on Transport.TCP', async () => {
  const stockPort = await freePort();
  const stockApp = await NestFactory.createMicroservice(
    moduleOf({ controllers: [controllerOf({ plain: handlerOf((values) => rx.from(values)) })] }),
    { transport: Transport.TCP, options: { host: HOST, port: stockPort } },
  );
  onTestFinished(() => stockApp.close());
  await stockApp.listen();
  const stock = stockClient(stockPort).client;
  const handlers = {
    plain: handlerOf(rx.identity),
    keyOutside: handlerOf(rx.identity, 0),
    keyInside: handlerOf(rx.identity, 3),
  };
  const client = clientOf((await startProvider({ controllers: [controllerOf(handlers)] })).port);

  const differences: unknown[] = [];
  await repeat(SCENARIOS, 32, async (index) => {
    const scenario = draw(FIRST_SEED + index);
    const wanted = await answerOf(stock.send('plain', scenario));
    const send = async (pattern: string, options = {}) => {
      const got = await answerOf(client.send(pattern, scenario, { timeoutMs: 20_000, ...options }));
      if (JSON.stringify(got) !== JSON.stringify(wanted))
        differences.push(JSON.stringify({ pattern, scenario, wanted, got }));
    };
    const key = { idempotencyKey: `${scenario.seed}` };
    await Promise.all([send('plain'), send('keyOutside', key), send('keyInside', key)]);
  });
  expect(differences).toEqual([]);
}, 600_000);

describe('a finalizer that throws', () => {
  const Broken = UseInterceptors({
    intercept: (_, next) => next.handle().pipe(rx.finalize(() => fail('In a finalizer'))),
  });
  const styled = (style: string, operator: any = rx.identity) =>
    UseInterceptors({ intercept: (_, next) => STYLES[style](() => next.handle().pipe(operator)) });
  const layouts: Record<string, MethodDecorator[]> = {
    alone: [Broken],
    'inside an async interceptor': [styled('async'), Broken],
    'outside one': [Broken, styled('awaiting')],
    'inside take': [styled('piped', rx.take(1)), Broken],
  };

  test.each(Object.keys(layouts))("%s does not end a keyed handler's process", async (layout) => {
    const method = (name: string) => METHODS[name](1, rx.identity);
    const { client } = await startHandlers({
      outside: [Idempotent(), ...layouts[layout], method],
      inside: [...layouts[layout], Idempotent(), method],
    });
    // Vitest fails the run on an uncaught error or rejection.
    for (const pattern of ['outside', 'inside']) {
      for (const name of Object.keys(METHODS)) {
        const answer = await answerOf(client.send(pattern, name, { idempotencyKey: name }));
        expect(answer).not.toContainEqual({ error: expect.stringContaining('deadline') });
      }
    }
  });

  test("is logged if it is in a method's own Observable", async () => {
    const own = () => rx.timer(1).pipe(rx.finalize(() => fail('In a finalizer')));
    const { client } = await startHandlers({ own });
    expect(await client.collect('own')).toEqual([0]);
    await until(() => logs.some((line) => line.includes('In a finalizer')));
  });

  // Older releases of Nest swallow the error and never end the Observable, so there the call may time out.
  test("does not end an unkeyed handler's process", async () => {
    const { client } = await startHandlers({
      work: [Broken, async () => 'done'],
      ping: () => 'pong',
    });
    const reply = client.call('work', 0, { timeoutMs: 1000 }).catch((error) => error.code);
    expect(['done', 'DEADLINE_EXCEEDED']).toContain(await reply);
    expect(await client.call('ping')).toBe('pong');
  });

  test('is logged when a cancel reaches it, and the call gives its permit back', async () => {
    const { client } = await startHandlers(
      { watch: [Idempotent(), Broken, () => rx.interval(1)], ping: () => 'pong' },
      { maxConcurrentCalls: 1 },
    );
    await client.call('watch', 0, { idempotencyKey: 'k' });
    await until(() => logs.some((line) => line.includes('In a finalizer')));
    expect(await client.call('ping')).toBe('pong');
  });
});

test.each<[string, rx.OperatorFunction<any, any>]>([
  ['throttleTime', rx.throttleTime(50)],
  ['auditTime', rx.auditTime(50)],
  ['debounceTime', rx.debounceTime(50)],
  ['sampleTime', rx.sampleTime(50)],
  ['bufferTime', rx.bufferTime(50)],
])('%s does not pace a generator at one value for each tick', async (_, operator) => {
  const Timed = UseInterceptors({ intercept: (_, next) => next.handle().pipe(operator) });
  const { client } = await startHandlers({ get: [Timed, () => numbers(3000)] });
  // At 16 values for each tick there would be 187 ticks.
  expect((await client.collect('get')).length).toBeLessThan(100);
});

test("take stops a keyed handler's source that gives its values at once", async () => {
  let made = 0;
  const Two = UseInterceptors({ intercept: (_, next) => next.handle().pipe(rx.take(2)) });
  const method = () => rx.range(0, 100_000).pipe(rx.tap(() => made++));
  const { client } = await startHandlers({ get: [Idempotent(), Two, method] });
  expect(await client.collect('get', 0, { idempotencyKey: 'k' })).toEqual([0, 1]);
  expect(made).toBeLessThan(10);
});

test('an endless Observable is unsubscribed when one of its values cannot be sent', async () => {
  let isStopped = false;
  const endless = rx.interval(1).pipe(
    rx.map(() => numbers(1)),
    rx.finalize(() => (isStopped = true)),
  );
  const { client } = await startHandlers({ get: () => endless });
  expect(await client.failure('get')).toMatchObject({ code: 'INTERNAL' });
  expect(await until(() => isStopped)).toBe(true);
});
