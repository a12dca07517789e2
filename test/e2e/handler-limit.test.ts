// @MaxConcurrentCalls, for the calls that can be refused.
import { Readable } from 'node:stream';
import { Controller, Get, Injectable, Scope, UseGuards } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { MessagePattern, Payload, Transport } from '@nestjs/microservices';
import { defineService, MaxConcurrentCalls, WireService } from 'nestwire';
import { NEVER, type Observable, retry, startWith } from 'rxjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import {
  clientOf,
  controllerOf,
  logs,
  moduleOf,
  startHandlers,
  startHttp,
  startProvider,
  type TestClient,
} from '../support/apps.js';
import { record } from '../support/channels.js';
import { heldWork } from '../support/held-work.js';
import { Queued, Timeout } from '../support/interceptors.js';
import { NEST_MAJOR } from '../support/nest.js';
import { freePort, HOST } from '../support/ports.js';
import { stockClient } from '../support/stock.js';
import { errorOf, gate, until } from '../support/waiting.js';

const REFUSED = { code: 'RESOURCE_EXHAUSTED', outcome: 'not-run' };
const NO_WAIT = { busyWaitMs: 0 };

const whenFree = (client: TestClient, pattern: string, data: unknown) =>
  until(() => client.call(pattern, data).catch(() => undefined));

test('a call beyond the limit is refused before its guards, published and logged', async () => {
  const work = heldWork();
  const refusals = record('nestwire:refusal');
  let guarded = 0;
  const guard = UseGuards({ canActivate: () => ++guarded > 0 });
  const { client } = await startHandlers(
    { report: [MaxConcurrentCalls(1), guard, work.handler], get: () => 'mug' },
    {},
    NO_WAIT,
  );
  const first = client.call('report', 'a');
  await work.whenStarted('a');
  expect(await client.failure('report', 'b')).toMatchObject(REFUSED);
  expect([guarded, await client.call('get')]).toEqual([1, 'mug']);
  expect(refusals).toEqual([{ pattern: 'report', handlerPattern: 'report', reason: 'capacity' }]);
  expect(logs).toEqual([expect.stringMatching(/"report".*limit of 1 calls \(@MaxConcurrentCalls/)]);
  work.endAll();
  expect([await first, await client.call('report', 'c')]).toEqual(['a', 'c']);
});

test('a burst that is in its guards together keeps to the limit, and a rejected call takes no place', async () => {
  const work = heldWork();
  const { open, opened } = gate();
  let guarded = 0;
  const guard = UseGuards({
    async canActivate(context) {
      guarded++;
      await opened;
      return context.getArgByIndex(0) !== 'forbidden';
    },
  });
  const handlers = { report: [MaxConcurrentCalls(2), guard, work.handler] } as any;
  const { client } = await startHandlers(handlers, {}, NO_WAIT);
  const calls = ['forbidden', 'a', 'b', 'c'].map((data) =>
    client.call('report', data).catch((error) => error),
  );
  await until(() => guarded === 4);
  open();
  expect(await calls[3]).toMatchObject(REFUSED);
  expect(work.started).toEqual(['a', 'b']);
  work.endAll();
});

test('a flood spreads over the providers, waits for room, and holds back no other pattern', async () => {
  const works = [heldWork(), heldWork()];
  const ejections = record('nestwire:ejection');
  const refusals = record('nestwire:refusal');
  const providers = await Promise.all(
    works.map(({ handler }) =>
      startHandlers(
        { report: [MaxConcurrentCalls(2), handler], get: () => 'mug' },
        { maxConcurrentCalls: 10 },
      ),
    ),
  );
  const client = clientOf(undefined, { addresses: providers.map(({ address }) => address) });
  await client.ping();
  const numbers = Array.from({ length: 16 }, (_, index) => index);
  const reports = Promise.all(numbers.map((number) => client.call('report', number)));
  await until(() => refusals.length >= 24);
  expect(await Promise.all(numbers.map(() => client.call('get')))).toEqual(Array(16).fill('mug'));
  for (const work of works) work.endAll();
  expect(await reports).toEqual(numbers);
  expect([works.map(({ most }) => most), ejections]).toEqual([[2, 2], []]);
});

describe('a place is held until the work really ends', () => {
  test.each([
    ['its caller has left', [], { timeoutMs: 100 }],
    ['an interceptor has timed out', [Timeout(10)], {}],
  ])('after %s', async (_, decorators, options) => {
    const work = heldWork();
    const handlers = { report: [...decorators, MaxConcurrentCalls(1), work.handler] } as any;
    const { client } = await startHandlers(handlers, {}, NO_WAIT);
    await client.ping();
    await client.failure('report', 'a', options);
    await work.whenStarted('a');
    expect(await client.failure('report', 'b')).toMatchObject(REFUSED);
    work.endAll();
    expect(await whenFree(client, 'report', 'c')).toBe('c');
  });

  test.each([
    ['an Observable', () => NEVER.pipe(startWith('first'))],
    [
      'a generator',
      async function* () {
        for (;;) yield 'first'.repeat(10_000);
      },
    ],
  ])('for as long as %s is read', async (_, source) => {
    const feed = (data: string) => (data === 'stream' ? source() : data);
    const { client } = await startHandlers({ feed: [MaxConcurrentCalls(1), feed] }, {}, NO_WAIT);
    const values = client.stream('feed', 'stream')[Symbol.asyncIterator]();
    await values.next();
    expect(await client.failure('feed', 'b')).toMatchObject(REFUSED);
    await values.return?.();
    expect(await whenFree(client, 'feed', 'c')).toBe('c');
  });

  test('during an upload, and a refused upload arrives whole once there is room', async () => {
    const work = heldWork();
    const refusals = record('nestwire:refusal');
    const put = async (data: string, { input }: any) => {
      await work.handler(data);
      return Array.fromAsync(input);
    };
    const { client } = await startHandlers({ put: [MaxConcurrentCalls(1), put] });
    const uploads = ['a', 'b'].map((data) =>
      client.call('put', data, { input: Readable.from([data, 1]) }),
    );
    await until(() => refusals.length);
    expect(work.started).toEqual(['a']);
    work.endAll();
    expect(await Promise.all(uploads)).toEqual([
      ['a', 1],
      ['b', 1],
    ]);
  });

  test('and a method that a queue starts after its call has timed out needs one too', async () => {
    const [work, other] = [heldWork(), heldWork()];
    const queue = Queued();
    const { client } = await startHandlers(
      {
        other: [queue, other.handler],
        report: [MaxConcurrentCalls(1), Timeout(10), queue, work.handler],
      },
      {},
      NO_WAIT,
    );
    const blocker = client.call('other', 'x');
    await other.whenStarted('x');
    await client.failure('report', 'a');
    other.endAll();
    await Promise.all([blocker, work.whenStarted('a')]);
    expect(await client.failure('report', 'b')).toMatchObject(REFUSED);
    work.endAll();
  });
});

describe('one limit', () => {
  test("covers all of a method's patterns, whatever its scope and the decorators' order", async () => {
    const work = heldWork();
    @Controller({ scope: Scope.REQUEST })
    class Reports {
      @MaxConcurrentCalls('1')
      @MessagePattern(['daily', 'monthly'])
      build(@Payload() data: string) {
        return work.handler(data);
      }
    }
    const client = clientOf((await startProvider({ controllers: [Reports] })).port, NO_WAIT);
    const first = client.call('daily', 'a');
    const second = client.failure('monthly', 'b');
    expect(await second).toMatchObject(REFUSED);
    work.endAll();
    expect([await first, work.most]).toEqual(['a', 1]);
  });

  test('is kept for each typed service that inherits the method, on each provider', async () => {
    const work = heldWork();
    class Base {
      @MaxConcurrentCalls(1)
      build(@Payload() data: string) {
        return work.handler(data);
      }
    }
    @WireService(defineService<Base>('sales', { build: 'call' }))
    class Sales extends Base {}
    @WireService(defineService<Base>('stock', { build: 'call' }))
    class Stock extends Base {}
    const start = async () =>
      clientOf((await startProvider({ controllers: [Sales, Stock] })).port, NO_WAIT);
    const [one, other] = [await start(), await start()];
    expect(logs).toEqual([]);
    const calls = [
      one.call('sales.build', ['a']),
      one.call('stock.build', ['b']),
      other.call('sales.build', ['c']),
    ];
    await until(() => work.started.length === 3);
    expect(await one.failure('sales.build', ['d'])).toMatchObject(REFUSED);
    work.endAll();
    await Promise.all(calls);
  });
});

describe('a limit that cannot work says so', () => {
  test.each([0, -1, 1.5, NaN, Infinity, 'many', undefined, null, {}])('with %s', (n) => {
    expect(() => MaxConcurrentCalls(n as never)).toThrow(/@MaxConcurrentCalls.*whole number/);
  });

  test('on a class or a property, and twice on a method', () => {
    const decorate = MaxConcurrentCalls(1) as any;
    expect(() => decorate(class {})).toThrow('goes on a method');
    expect(() => decorate({}, 'field', undefined)).toThrow('goes on a method');
    expect(() => controllerOf({ get: [decorate, MaxConcurrentCalls(2), () => 1] })).toThrow(
      'twice',
    );
  });

  test('on an HTTP route, and on a method that is no handler', async () => {
    @Injectable()
    class Printer {
      @MaxConcurrentCalls(1)
      print() {}
    }
    @Controller()
    class Pages {
      @Get()
      @MaxConcurrentCalls(1)
      home() {
        return 'home';
      }
    }
    const { request } = await startHttp({ controllers: [Pages], providers: [Printer] });
    expect((await request('/')).body).toBe('home');
    expect(logs.toSorted()).toEqual([
      expect.stringContaining(
        'Pages.home is an HTTP route, where @MaxConcurrentCalls does nothing',
      ),
      expect.stringContaining('Printer.print is not a message or event handler'),
    ]);
  });

  test('on a stock transport, once', async () => {
    const port = await freePort();
    const controllers = [controllerOf({ get: [MaxConcurrentCalls(1), () => 'mug'] })];
    const app = await NestFactory.createMicroservice(moduleOf({ controllers }), {
      transport: Transport.TCP,
      options: { host: HOST, port },
    });
    onTestFinished(() => app.close());
    await app.listen();
    const { collect } = stockClient(port);
    expect([await collect('get'), await collect('get')]).toEqual([['mug'], ['mug']]);
    expect(logs).toEqual([
      expect.stringContaining('get has been called through another transport'),
    ]);
  });
});

test.skipIf(NEST_MAJOR < 12)('a pre-request hook that retries uses one place', async () => {
  const work = heldWork();
  let runs = 0;
  const report = (data: string) =>
    ++runs === 1 ? Promise.reject(new Error('no')) : work.handler(data);
  const controllers = [controllerOf({ report: [MaxConcurrentCalls(1), report] })];
  const { port } = await startProvider({ controllers }, {}, (app: any) =>
    app.registerPreRequestHook((_: unknown, next: () => Observable<unknown>) =>
      next().pipe(retry(1)),
    ),
  );
  const client = clientOf(port, NO_WAIT);
  const first = client.call('report', 'a');
  expect(await client.failure('report', 'b')).toMatchObject(REFUSED);
  work.endAll();
  expect([await first, await client.call('report', 'c'), runs]).toEqual(['a', 'c', 3]);
});

test("a handler's own error frees its place, and keeps its outcome", async () => {
  const fail = () => Promise.reject(new Error('no'));
  const { client } = await startHandlers({ fail: [MaxConcurrentCalls(1), fail] }, {}, NO_WAIT);
  for (let count = 0; count < 2; count++)
    expect(await errorOf(client.call('fail'))).toMatchObject({ outcome: 'ran' });
});
