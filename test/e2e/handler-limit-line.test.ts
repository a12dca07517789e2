// @MaxConcurrentCalls, for the events and stock calls that wait in the provider.
import { AsyncLocalStorage } from 'node:async_hooks';
import { Controller, UseGuards, UseInterceptors } from '@nestjs/common';
import { EventPattern, Payload } from '@nestjs/microservices';
import { Idempotent, MaxConcurrentCalls, type WireServerOptions } from 'nestwire';
import { lastValueFrom } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { clientOf, controllerOf, logs, startProvider } from '../support/apps.js';
import { record } from '../support/channels.js';
import { heldWork } from '../support/held-work.js';
import { Timeout } from '../support/interceptors.js';
import { stockClient } from '../support/stock.js';
import { until } from '../support/waiting.js';

const numbers = (length: number) => Array.from({ length }, (_, index) => index);

/** `report` and `print` are one handler's work as a call and as an event, with one place each. */
async function start(options: WireServerOptions = {}, ...decorators: MethodDecorator[]) {
  const work = heldWork();
  const notes: unknown[] = [];
  const limited = () => [...decorators, MaxConcurrentCalls(1), work.handler] as any;
  const controllers = [
    controllerOf({ report: limited(), get: () => 'mug' }),
    controllerOf({ print: limited(), note: (data) => notes.push(data) }, EventPattern),
  ];
  const provider = await startProvider({ controllers }, { acceptNestTcp: true, ...options });
  return { ...provider, work, notes, client: clientOf(provider.port) };
}

describe('events', () => {
  test('are taken at once and start in order, and other patterns overtake them', async () => {
    const { client, work, notes } = await start();
    await Promise.all(numbers(20).map((number) => client.tell('print', number)));
    await client.tell('note', 'later');
    expect([await client.call('get'), notes, work.started]).toEqual(['mug', ['later'], [0]]);
    work.endAll();
    await until(() => work.started.length === 20);
    expect([work.started, work.most]).toEqual([numbers(20), 1]);
  });

  test('wait after their guards, in their own async context, with no timeout running', async () => {
    const tenant = new AsyncLocalStorage();
    const seen: unknown[] = [];
    const work = heldWork();
    const guard = UseGuards({
      canActivate(context) {
        tenant.enterWith(context.getArgByIndex(0));
        return true;
      },
    });
    const print = (data: string) => {
      seen.push(tenant.getStore());
      return data === 'a' ? work.handler(data) : data;
    };
    const handlers = { print: [guard, Timeout(10), MaxConcurrentCalls(1), print] } as any;
    const { port } = await startProvider({ controllers: [controllerOf(handlers, EventPattern)] });
    const client = clientOf(port);
    await Promise.all([client.tell('print', 'a'), client.tell('print', 'b')]);
    await until(() => logs.some((line) => line.includes('failed')));
    expect(seen).toHaveLength(1);
    work.endAll();
    await until(() => seen.length === 2);
    expect(seen[1]).not.toBe('a');
    expect(logs.filter((line) => line.includes('failed'))).toHaveLength(1);
  });

  test.each([
    ['nine tenths of maxConcurrentCalls', { maxConcurrentCalls: 50 }, 0, 45],
    ['one of two permits', { maxConcurrentCalls: 2 }, 0, 1],
    ['32 MiB', {}, 8 * 1024 * 1024, 4],
  ])('take only %s, and the rest wait in their sender', async (_, options, bytes, most) => {
    const refusals = record('nestwire:refusal');
    const slowGuard = UseGuards({ canActivate: async () => true });
    const { client, port, work } = await start(options, slowGuard);
    const padding = Buffer.alloc(bytes);
    let taken = 0;
    const count = most + 2;
    const told = numbers(count).map((n) => client.tell('print', [n, padding]).then(() => taken++));
    await until(() => refusals.length && taken >= most);
    expect([await client.call('get'), taken]).toEqual(['mug', most]);
    const report = stockClient(port).collect('report', 'has a place of its own');
    await until(() => work.started.length === 2);
    work.endAll();
    await Promise.all([...told, report]);
    await until(() => work.started.length === count + 1);
    expect(work.started.filter(Array.isArray).map(([n]) => n)).toEqual(numbers(count));
  });

  test.each([
    [4, 14],
    [9, 10],
  ])('beside %i other calls take %i of 20 permits', async (others, most) => {
    const [work, other] = [heldWork(), heldWork()];
    const controllers = [
      controllerOf({ get: other.handler }),
      controllerOf({ print: [MaxConcurrentCalls(1), work.handler] }, EventPattern),
    ];
    const { port } = await startProvider({ controllers }, { maxConcurrentCalls: 20 });
    const client = clientOf(port, { busyWaitMs: 0 });
    const calls = Promise.all(numbers(others).map((number) => client.call('get', number)));
    await until(() => other.started.length === others);
    for (const number of numbers(most)) await client.tell('print', number);
    await expect(client.tell('print', most)).rejects.toThrow('@MaxConcurrentCalls');
    for (const each of [work, other]) each.endAll();
    await calls;
  });

  test('that are refused for a full line get no provider ejected', async () => {
    const [refusals, ejections] = [record('nestwire:refusal'), record('nestwire:ejection')];
    const options = { maxConcurrentCalls: 40 };
    const providers = [await start(options), await start(options)];
    const client = clientOf(undefined, { addresses: providers.map(({ address }) => address) });
    await client.ping();
    const told = Promise.all(numbers(112).map((number) => client.tell('print', number)));
    await until(() => refusals.length > 45);
    for (const { work } of providers) work.endAll();
    await told;
    expect(ejections).toEqual([]);
  });

  test('run after their sender has gone, and while the provider drains', async () => {
    const { app, client, port, work } = await start({ gracePeriodMs: 10_000 });
    const starts = record('nestwire:server:start');
    await Promise.all([0, 1].map((number) => client.tell('print', number)));
    const stock = stockClient(port).client;
    await lastValueFrom(stock.emit('print', 2), { defaultValue: 0 });
    await until(() => starts.length === 3);
    stock.close();
    const closed = Promise.all([client.close(), app.close()]);
    work.endAll();
    await closed;
    expect(work.started).toEqual([0, 1, 2]);
  });

  test.each([[[]], [[Idempotent({ key: (number) => number })]]])(
    'that still wait at the end of the grace period go to another provider (%#)',
    async (decorators) => {
      const [one, other] = [await start({ gracePeriodMs: 20 }, ...decorators), await start()];
      const client = clientOf(undefined, {
        addresses: [one.address, other.address],
        balancer: { pick: (all) => all.find(({ address }) => address === one.address) ?? all[0] },
      });
      await client.ping();
      await Promise.all(numbers(4).map((number) => client.tell('print', number)));
      other.work.endAll();
      await one.app.close();
      one.work.endAll();
      await until(() => other.work.started.length === 3);
      expect([one.work.started, other.work.started]).toEqual([[0], [1, 2, 3]]);
    },
  );

  test.each([[[]], [[Idempotent({ key: (number) => number })]]])(
    'with several handlers wait for each apart (%#)',
    async (decorators) => {
      const [slow, quick, free] = [heldWork(), heldWork(), heldWork()];
      const keyed: MethodDecorator = (...args) => decorators[0]?.(...args);
      class Base {
        work = slow;

        @EventPattern('paid')
        @MaxConcurrentCalls(1)
        @keyed
        onPaid(@Payload() number: number) {
          return this.work.handler(number);
        }
      }
      @Controller()
      class Slow extends Base {}
      @Controller()
      class Quick extends Base {
        override work = quick;
      }
      const controllers = [Slow, Quick, controllerOf({ paid: free.handler }, EventPattern)];
      const client = clientOf((await startProvider({ controllers })).port);
      await Promise.all(numbers(3).map((number) => client.tell('paid', number)));
      await Promise.all([free.whenStarted(2), quick.whenStarted(0)]);
      quick.endAll();
      await quick.whenStarted(2);
      expect(slow.started).toEqual([0]);
      for (const work of [slow, free]) work.endAll();
      await slow.whenStarted(2);
      expect([slow.most, quick.most]).toEqual([1, 1]);
    },
  );

  test('wait for their turn though an earlier handler of theirs has failed', async () => {
    const work = heldWork();
    const passThrough = UseInterceptors({ intercept: (_, next) => next.handle() });
    const failing = () => Promise.reject(new Error('no stock'));
    const controllers = [
      controllerOf({ paid: failing }, EventPattern),
      controllerOf({ paid: [passThrough, MaxConcurrentCalls(1), work.handler] }, EventPattern),
    ];
    const client = clientOf((await startProvider({ controllers })).port);
    await Promise.all(numbers(3).map((number) => client.tell('paid', number)));
    work.endAll();
    await until(() => work.started.length === 3);
    expect(work.started).toEqual(numbers(3));
  });
});

describe("a stock client's calls", () => {
  test('wait in order, while its other patterns are served', async () => {
    const { port, work } = await start();
    const { collect } = stockClient(port);
    const reports = Promise.all(numbers(10).map((number) => collect('report', number)));
    expect([await collect('get'), work.started]).toEqual([['mug'], [0]]);
    work.endAll();
    expect([(await reports).flat(), work.started, work.most]).toEqual([
      numbers(10),
      numbers(10),
      1,
    ]);
  });

  test('leave a tenth of maxConcurrentCalls to other callers', async () => {
    const { client, port, work } = await start({ maxConcurrentCalls: 10 });
    const starts = record('nestwire:server:start');
    const { collect } = stockClient(port);
    const reports = Promise.all(numbers(30).map((number) => collect('report', number)));
    await until(() => starts.length >= 9);
    expect([await client.call('get'), starts.length]).toEqual(['mug', 10]);
    work.endAll();
    expect((await reports).flat()).toEqual(numbers(30));
  });

  test.each([[[]], [[Idempotent({ key: (number) => number })]]])(
    'leave the line when their caller does (%#)',
    async (decorators) => {
      const { port, work } = await start({}, ...decorators);
      const ends = record('nestwire:server:end');
      const { client, collect } = stockClient(port);
      for (const number of numbers(4)) collect('report', number).catch(() => undefined);
      await collect('get');
      client.close();
      await until(() => ends.filter(({ error }) => error?.code === 'CANCELLED').length === 3);
      const later = stockClient(port).collect('report', 3);
      work.endAll();
      expect([await later, work.started]).toEqual([[3], [0, 3]]);
    },
  );
});
