// What a confirmed event is told, and what its key keeps, where the pipeline hides how a handler has ended.
import { UseInterceptors } from '@nestjs/common';
import { Idempotent } from 'nestwire';
import { Public, WireAuthModule } from 'nestwire/auth';
import {
  catchError,
  concat,
  defer,
  EMPTY,
  firstValueFrom,
  from,
  lastValueFrom,
  map,
  NEVER,
  of,
  take,
  timer,
} from 'rxjs';
import { describe, expect, test } from 'vitest';
import { clientOf, startProvider } from '../support/apps.js';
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
import { NEST_MAJOR } from '../support/nest.js';
import { SECRET } from '../support/tokens.js';
import { insertOrder, sqliteShop, startOn, Transactional } from '../support/transactional.js';

const key = { idempotencyKey: 'k' };
const succeeds = () => 'done';
const halfDone = () => concat(of('begun'), NEVER);

describe('an Observable that is left at its first value', () => {
  const cases: [string, () => unknown, string][] = [
    ['has more to do', halfDone, '500 unknown'],
    ['has no more to do', () => of(1), 'handled'],
    ['is a Promise', () => from(Promise.resolve(1)), 'handled'],
    ['is a timer', () => timer(1), 'handled'],
  ];

  test.each(cases)('by an interceptor, and %s', async (_, method, expected) => {
    for (const leaving of [TakingFirst, () => around(take(1))]) {
      const { client } = await startPaid([[leaving(), method]]);
      expect(await confirm(client)).toBe(expected);
      const keyed = await startPaid([[leaving(), Idempotent(), method]]);
      expect(await confirm(keyed.client, key)).toBe(expected);
      expect((await confirm(keyed.client, key)) === 'handled').toBe(expected === 'handled');
    }
  });

  test.skipIf(NEST_MAJOR < 12).each(cases)('by a hook, and %s', async (_, method, expected) => {
    const setUp = (app: any) =>
      app.registerPreRequestHook((_host: any, next: any) => next().pipe(take(1)));
    const { client } = await startPaid([method], { setUp });
    expect(await confirm(client)).toBe(expected);
    const keyed = await startPaid([[Idempotent(), method]], { setUp });
    expect(await confirm(keyed.client, key)).toBe(expected);
    expect((await confirm(keyed.client, key)) === 'handled').toBe(expected === 'handled');
  });

  test("is recovered by a repeat, with onAbandoned: 'run'", async () => {
    let runs = 0;
    const method = () => (++runs === 1 ? halfDone() : of('done'));
    const { client } = await startPaid([
      [TakingFirst(), Idempotent({ onAbandoned: 'run' }), method],
    ]);
    expect(await confirm(client, key)).toBe('500 unknown');
    expect(await confirm(client, key)).toBe('handled');
  });
});

describe('the key of a plain event', () => {
  test.each<[string, any[]]>([
    ['was left at its first value', [TakingFirst(), halfDone]],
    ['is a generator', [async function* () {}]],
    ['left a Promise running', [() => of(1).pipe(map(() => new Promise(() => undefined)))]],
  ])('confirms nothing if the method %s', async (name, spec) => {
    const { client } = await startPaid([[Idempotent(), ...spec] as never]);
    await client.tell('paid', name, key);
    expect(await confirm(client, key, name)).toBe('500 ran');
  });

  test('is not committed if an interceptor never calls the method', async () => {
    const { database, skus } = sqliteShop();
    let calls = 0;
    const OpenAtFirst = UseInterceptors({
      intercept: (_, next) => (++calls === 1 ? EMPTY : next.handle()),
    });
    const place = (_: unknown, { tx }: any) => insertOrder(tx, 'mug');
    const controllers = handlersOfPaid([[OpenAtFirst, Transactional(), place]]);
    const { client } = await startOn(database, {}, { controllers });
    await client.tell('paid', 0, key);
    expect([await confirm(client, key), await skus()]).toEqual(['handled', ['mug']]);
  });
});

test.each([
  ['outside', (specs: any[]) => specs],
  ['inside', (specs: any[]) => specs.toReversed()],
])("onError: 'release' frees a key whose error is swallowed on one side: %s", async (_, order) => {
  let runs = 0;
  const flaky = () => (++runs === 1 ? outOfStock() : 'done');
  const decorators = order([around(catchError(() => EMPTY)), Idempotent({ onError: 'release' })]);
  const { client } = await startPaid([[...decorators, flaky] as never]);
  expect([await confirm(client, key), await confirm(client, key)]).toEqual(['409 ran', 'handled']);
});

describe('of several handlers', () => {
  async function startGuarded(specs: HandlerSpec[]) {
    const imports = [WireAuthModule.forRoot({ secret: SECRET })];
    const { port } = await startProvider({ imports, controllers: handlersOfPaid(specs) });
    return clientOf(port);
  }

  test('none has run if the token is missing', async () => {
    expect(await confirm(await startGuarded([succeeds, succeeds]))).toBe('401 not-run');
  });

  test('a public one has run all the same', async () => {
    expect(await confirm(await startGuarded([succeeds, [Public(), succeeds]]))).toBe('401 ran');
  });

  test('none has run if the key came with another payload', async () => {
    const { client } = await startPaid([0, 1].map((): HandlerSpec => [Idempotent(), succeeds]));
    await confirm(client, key, 'first');
    expect(await confirm(client, key, 'second')).toBe('422 not-run');
  });
});

describe.skipIf(NEST_MAJOR < 12)("a key keeps a hook's failed commit", () => {
  function setUp(app: any) {
    let commits = 0;
    const commit = defer(() => (++commits === 1 ? outOfStock() : EMPTY));
    app.registerPreRequestHook((_host: any, next: any) => concat(next(), commit));
  }

  test.each([
    ['a confirmed event', [], HANDLED],
    ['a confirmed event, with a filter', [Swallowing()], HANDLED],
    ['a plain event, with a filter', [Swallowing()], {}],
  ])('for %s', async (_, filters, options) => {
    const { client } = await startPaid([[...filters, Idempotent(), succeeds]], { setUp });
    await client.tell('paid', 0, { ...key, ...options }).catch(() => undefined);
    expect(await confirm(client, key)).toBe('409 ran');
  });
});

describe.skipIf(NEST_MAJOR < 12).each<[string, (values: any, commit: () => unknown) => unknown]>([
  [
    'concat',
    (values, commit) =>
      concat(
        values,
        defer(async () => commit()),
      ),
  ],
  ['lastValueFrom', (values, commit) => from(lastValueFrom(values).then(commit))],
  ['firstValueFrom', (values, commit) => from(firstValueFrom(values).then(commit))],
])('with several handlers, and a hook that commits after %s', (_, commitAfter) => {
  const failingFor = (name: string) => (app: any) => {
    let failures = 0;
    app.registerPreRequestHook((host: any, next: any) =>
      commitAfter(next(), () => host.getClass().name === name && ++failures === 1 && outOfStock()),
    );
  };

  test.each([0, 1, 2])('the key of handler %i keeps its failed commit', async (index) => {
    for (const filters of [[], [Swallowing()]]) {
      const specs = [0, 1, 2].map((): HandlerSpec => [...filters, Idempotent(), succeeds]);
      const { client } = await startPaid(specs, { setUp: failingFor(`Handler${index}`) });
      expect(await confirm(client, key)).toBe('409 ran');
      expect(await confirm(client, key)).toBe('409 ran');
    }
  });

  test("a sibling's error is not kept under the key of one that has committed", async () => {
    const runs = { steady: 0, flaky: 0 };
    const flaky = () => (++runs.flaky === 1 ? outOfStock() : 'done');
    const specs: HandlerSpec[] = [
      [Idempotent(), () => ++runs.steady],
      [Swallowing(), Idempotent({ onError: 'release' }), flaky],
    ];
    const { client } = await startPaid(specs, { setUp: failingFor('none') });
    expect(await confirm(client, key)).toBe('409 ran');
    expect([await confirm(client, key), runs]).toEqual(['handled', { steady: 1, flaky: 2 }]);
  });
});
