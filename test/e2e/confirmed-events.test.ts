import { setImmediate as nextTurn } from 'node:timers/promises';
import { Controller, Scope, UseFilters, UseGuards, UsePipes } from '@nestjs/common';
import { EventPattern } from '@nestjs/microservices';
import { Idempotent, MaxConcurrentCalls, WireClient } from 'nestwire';
import { WireAuthModule } from 'nestwire/auth';
import {
  catchError,
  concat,
  concatMap,
  defer,
  EMPTY,
  firstValueFrom,
  from,
  map,
  NEVER,
  type Observable,
  of,
  retry,
  throwError,
  timeout,
} from 'rxjs';
import { describe, expect, test } from 'vitest';
import { clientOf, logs, startHandlers, startProvider } from '../support/apps.js';
import {
  around,
  confirm,
  HANDLED,
  type HandlerSpec,
  handlersOfPaid,
  outOfStock,
  startPaid,
  Swallowing,
  TakingFirst,
} from '../support/confirmed.js';
import { heldWork } from '../support/held-work.js';
import { Queued } from '../support/interceptors.js';
import { NEST_MAJOR } from '../support/nest.js';
import { SECRET } from '../support/tokens.js';
import { errorOf, gate, until } from '../support/waiting.js';

const Catching = () => around(catchError(() => EMPTY));
const FallingBack = () => around(timeout({ each: 20, with: () => of('fallback') }));
const FailingToCommit = () => around(concatMap(async () => outOfStock()));
const succeeds = () => 'done';
const hangs = () => new Promise(() => undefined);

describe.each([
  ['no key', []],
  ['a key', [Idempotent({ key: () => 'k' })]],
])('with %s, a handler', (_, keyed: any[]) => {
  const cases: [string, any[], string][] = [
    ['that returns', [succeeds], 'handled'],
    ['whose Observable is empty', [() => EMPTY], 'handled'],
    ['behind firstValueFrom', [TakingFirst(), succeeds], 'handled'],
    ['behind a queue', [Queued(), succeeds], 'handled'],
    ['that throws', [outOfStock], '409 ran'],
    ['whose error a filter swallows', [Swallowing(), outOfStock], '409 ran'],
    ['whose error a filter drops', [UseFilters({ catch: () => EMPTY }), outOfStock], '409 ran'],
    ['whose error an interceptor swallows', [Catching(), outOfStock], '409 ran'],
    [
      'whose Observable fails after a value',
      [Swallowing(), () => concat(of(1), defer(outOfStock))],
      '409 ran',
    ],
    [
      'whose Observable gives a Promise that rejects',
      [Swallowing(), () => of(1).pipe(map(async () => outOfStock()))],
      '409 ran',
    ],
    ['whose commit fails unheard', [Catching(), FailingToCommit(), succeeds], '409 ran'],
    [
      "whose guard's refusal is swallowed",
      [Swallowing(), UseGuards({ canActivate: () => false }), succeeds],
      '403 ran',
    ],
    [
      "whose pipe's refusal is swallowed",
      [Catching(), UsePipes({ transform: outOfStock }), succeeds],
      '409 ran',
    ],
    ['that a fallback stands in for', [FallingBack(), () => NEVER], '500 unknown'],
    ['cut off after a value', [FallingBack(), () => concat(of(1), NEVER)], '500 unknown'],
    ['that an interceptor never calls', [around(() => of('cached')), succeeds], '500 unknown'],
    ['that is a generator, which nobody runs', [async function* () {}], '500 ran'],
  ];

  test.each(cases)('%s', async (_name, spec, expected) => {
    const { client } = await startPaid([[...keyed, ...spec] as HandlerSpec]);
    expect(await confirm(client)).toBe(expected);
    // A stored verdict must agree with the first.
    expect((await confirm(client)) === 'handled').toBe(expected === 'handled');
  });

  test.each(cases)('%s, beside one that succeeds', async (_name, spec, expected) => {
    const other = [...keyed, succeeds] as HandlerSpec;
    const own = [...keyed, ...spec] as HandlerSpec;
    for (const specs of [
      [own, other],
      [other, own],
    ]) {
      const { client } = await startPaid(specs);
      expect(await confirm(client)).toBe(expected);
      expect((await confirm(client)) === 'handled').toBe(expected === 'handled');
    }
  });

  test('counts by the last try of an interceptor that retries', async () => {
    let tries = 0;
    const flaky = () => (++tries < 3 ? outOfStock() : 'done');
    const { client } = await startPaid([[...keyed, around(retry(2)), flaky] as never]);
    expect([await confirm(client), await confirm(client)]).toEqual(['handled', 'handled']);
  });
});

test.each([
  ['fails', outOfStock, '409 ran'],
  ['is empty', () => EMPTY, 'handled'],
])('the sender waits for a slow handler whose sibling %s', async (_, quick, expected) => {
  for (const isSlowFirst of [true, false]) {
    const work = heldWork();
    const slow = () =>
      concat(
        of('begun'),
        defer(() => work.handler('slow')),
      );
    const { client } = await startPaid(isSlowFirst ? [slow, quick] : [quick, slow]);
    let told: string | undefined;
    const done = confirm(client).then((result) => (told = result));
    await work.whenStarted('slow');
    await client.ping();
    expect(told).toBeUndefined();
    work.endAll();
    expect(await done).toBe(expected);
  }
});

test('request-scoped handlers are all waited for', async () => {
  const ended: number[] = [];
  const controllers = [3, 1, 2].map((turns) => {
    @Controller({ scope: Scope.REQUEST })
    class Scoped {
      @EventPattern('paid')
      async handle() {
        for (let turn = 0; turn < turns * 5; turn++) await nextTurn();
        ended.push(turns);
      }
    }
    return Scoped;
  });
  const { port } = await startProvider({ controllers });
  expect([await confirm(clientOf(port)), ended]).toEqual(['handled', [1, 2, 3]]);
});

test("one handler's error does not hide that another is still working", async () => {
  const { client } = await startPaid([outOfStock, [FallingBack(), hangs]]);
  expect(await confirm(client)).toBe('409 unknown');
});

test("the error is a call's, and one that was swallowed shows only its status", async () => {
  const open = await startPaid([outOfStock]);
  expect(await errorOf(open.client.tell('paid', 0, HANDLED))).toMatchObject({
    message: 'Out of stock',
    pattern: 'paid',
    address: open.address,
    details: { statusCode: 409 },
  });
  const hidden = await startPaid([[Swallowing(), outOfStock]]);
  const error = await errorOf(hidden.client.tell('paid', 0, HANDLED));
  expect(JSON.stringify([error, error.message, error.details])).not.toContain('stock');
});

test('details that are too large for the sender are left out', async () => {
  const large = () => throwError(() => ({ statusCode: 409, text: 'x'.repeat(300_000) }));
  const filter = UseFilters({ catch: large });
  const client = { maxMessageBytes: 1024 };
  const provider = await startPaid([[filter, outOfStock]], { client });
  expect(await confirm(provider.client)).toBe('409 ran');
});

test.each([[[]], [[Swallowing()]]])('a missing token is refused as not run', async (filters) => {
  const { port } = await startProvider({
    imports: [WireAuthModule.forRoot({ secret: SECRET })],
    controllers: handlersOfPaid([[...filters, succeeds]]),
  });
  expect(await confirm(clientOf(port))).toBe('401 not-run');
});

test('an event with no handler fails, where a plain one completes', async () => {
  const { client } = await startHandlers({});
  expect(await confirm(client)).toBe('501 not-run');
  await client.tell('paid');
});

test('a message handler, and one that was added by hand, can confirm', async () => {
  const { client, server } = await startHandlers({ paid: succeeds });
  (server as any).addHandler('by hand', async () => undefined, true);
  expect(await confirm(client)).toBe('handled');
  await client.tell('by hand', 0, HANDLED);
});

describe.skipIf(NEST_MAJOR < 12)('behind a pre-request hook', () => {
  const refuses = UseGuards({ canActivate: () => false });
  test.each<[string, (values: Observable<unknown>) => any, HandlerSpec, string]>([
    ['that takes the first value', (v) => from(firstValueFrom(v)), succeeds, 'handled'],
    ['that swallows an error', catchError(() => EMPTY), outOfStock, '409 ran'],
    ['that swallows a refusal', catchError(() => EMPTY), [refuses, succeeds], '500 unknown'],
    ['that falls back', timeout({ each: 20, with: () => EMPTY }), hangs, '500 unknown'],
    ['that fails unheard', map(outOfStock), [Swallowing(), succeeds], '409 ran'],
  ])('%s', async (_, wrap, spec, expected) => {
    const setUp = (app: any) => app.registerPreRequestHook((_host: any, next: any) => wrap(next()));
    const { client } = await startPaid([spec], { setUp });
    expect(await confirm(client)).toBe(expected);
  });
});

describe('at the deadline', () => {
  test('a handler that has started goes on, and a repeat of its key is confirmed', async () => {
    const { open, opened } = gate();
    const contexts: any[] = [];
    const work = (_: unknown, context: any) => (contexts.push(context), from(opened));
    const { client } = await startPaid([[Idempotent(), work]]);
    await client.connect();
    const key = { idempotencyKey: 'k' };
    expect(await confirm(client, { ...key, timeoutMs: 100 })).toBe('504 unknown');
    await until(() => contexts.length);
    await client.ping();
    open();
    expect(await confirm(client, key)).toBe('handled');
    expect(contexts.map(({ signal, deadline }) => [signal.aborted, deadline])).toEqual([
      [false, undefined],
    ]);
  });

  test.each([
    ['their key', [[Idempotent({ key: () => 'k' })]]],
    ['their turn', [[MaxConcurrentCalls(1)]]],
    ['their key, beside a sibling', [[Idempotent({ key: () => 'k' })], []]],
  ])('repeats that wait for %s leave the provider', async (_, [decorators, sibling]) => {
    const work = heldWork();
    const specs = [[...decorators, work.handler], ...(sibling ? [succeeds] : [])];
    const { client, server } = await startPaid(specs as HandlerSpec[]);
    const first = confirm(client);
    await work.whenStarted(0);
    const repeats = [1, 2, 3].map(() => confirm(client, { timeoutMs: 50 }));
    expect(await Promise.all(repeats)).toEqual(Array(3).fill('504 unknown'));
    await client.ping();
    await until(() => (server as any).dispatcher.admission.running.length === 1);
    work.endAll();
    expect([await first, work.started]).toEqual(['handled', [0]]);
  });
});

describe('the option', () => {
  test("of the client holds for each emit, unless that has confirm: 'taken'", async () => {
    const { client } = await startPaid([outOfStock], { client: HANDLED });
    expect(await errorOf(client.tell('paid'))).toMatchObject({ statusCode: 409 });
    await client.tell('paid', 0, { confirm: 'taken' });
  });

  test('is refused by broadcast, before anything is sent', async () => {
    const work = heldWork();
    const { client } = await startPaid([work.handler], { client: HANDLED });
    expect(await errorOf(firstValueFrom(client.broadcast('paid', 'refused')))).toMatchObject({
      code: 'INVALID_ARGUMENT',
      outcome: 'not-run',
      message: expect.stringContaining("confirm: 'taken'"),
    });
    await firstValueFrom(client.broadcast('paid', 'sent', { confirm: 'taken' }));
    await work.whenStarted('sent');
    expect(work.started).toEqual(['sent']);
  });

  test('takes no other value', async () => {
    expect(() => new WireClient({ confirm: true as never })).toThrow("'taken' or 'handled'");
    const { client } = await startPaid([succeeds]);
    expect(await confirm(client, { confirm: 'handeld' as never })).toBe('400 not-run');
  });
});

test("a failure that nobody subscribes to is logged, without the handler's text", async () => {
  const { client } = await startPaid([outOfStock]);
  client.emit('paid', 0, HANDLED);
  const line = await until(() => logs.find((each) => each.includes('not delivered')));
  expect(line).toContain('409');
  expect(logs.join()).not.toContain('stock');
});
