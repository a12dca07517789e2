// @Idempotent among several handlers, and behind guards and interceptors that do unusual things.
import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, UseGuards, UseInterceptors } from '@nestjs/common';
import { Ctx, EventPattern, MessagePattern, RpcException } from '@nestjs/microservices';
import { Idempotent, MemoryIdempotencyStore, type WireContext } from 'nestwire';
import { JwtGuard, WireAuthModule } from 'nestwire/auth';
import {
  concatMap,
  concatWith,
  finalize,
  ignoreElements,
  lastValueFrom,
  NEVER,
  of,
  retry,
  Subject,
  switchMap,
  timeout,
  timer,
} from 'rxjs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { clientOf, controllerOf, logs, startHandlers, startProvider } from '../support/apps.js';
import { record } from '../support/channels.js';
import { Queued, Timeout } from '../support/interceptors.js';
import { settled } from '../support/streams.js';
import { SECRET } from '../support/tokens.js';
import { gate, until } from '../support/waiting.js';

const key = { idempotencyKey: 'k' };

async function start(...controllers: any[]) {
  const { port } = await startProvider({ controllers });
  const ended = record('nestwire:server:end');
  return { client: clientOf(port), ends: (count: number) => until(() => ended.length === count) };
}

test('duplicates of an event that each win one of its handlers do not wait for each other', async () => {
  const runs: string[] = [];
  const lateFor = (name: string) =>
    UseGuards({
      canActivate: (execution) =>
        sleep(execution.getArgByIndex(1).getHeaders().has(name) ? 50 : 0, true),
    });
  @Controller()
  class Pair {
    @EventPattern('paid') @Idempotent() @lateFor('a') a() {
      runs.push('a');
    }
    @EventPattern('paid') @Idempotent() @lateFor('b') b() {
      runs.push('b');
    }
  }
  const { client, ends } = await start(Pair);
  for (const name of ['a', 'b']) client.emit('paid', 0, { ...key, headers: { [name]: 1 } });
  await ends(2);
  expect(runs.toSorted()).toEqual(['a', 'b']);
});

test("an event's handler frees only its own key, inherited or not", async () => {
  const runs: string[] = [];
  class Failing {
    @EventPattern('paid')
    @Idempotent()
    async handle(@Ctx() context: WireContext) {
      runs.push(this.constructor.name);
      await sleep(1);
      if (this.constructor.name === 'Mail') context.releaseIdempotencyKey();
      throw new RpcException('hunter2');
    }
  }
  @Controller()
  class Mail extends Failing {}
  @Controller()
  class Charge extends Failing {}
  const { client, ends } = await start(Mail, Charge);
  for (const count of [1, 2]) await client.tell('paid', 0, key).then(() => ends(count));
  expect(runs.toSorted()).toEqual(['Charge', 'Mail', 'Mail']);
  expect(logs).toEqual([1, 2].map(() => 'The event "paid" failed with UNKNOWN (500).'));
});

test('two handlers of one event with one name are refused at start-up', async () => {
  const twin = () => {
    @Controller()
    class Twin {
      @EventPattern('paid') @Idempotent() handle() {}
    }
    return Twin;
  };
  await expect(start(twin(), twin())).rejects.toThrow('named Twin.handle');
});

test.each(['outside', 'inside'])(
  "behind an interceptor that queues calls %s it, a handler's error still uses the key up",
  async (side) => {
    let runs = 0;
    const jobs = new Subject<() => Promise<unknown>>();
    jobs.pipe(concatMap((job) => job())).subscribe();
    const queue = UseInterceptors({
      intercept: (_, next) =>
        new Promise<any>((resolve) =>
          jobs.next(() => {
            const result = lastValueFrom(next.handle());
            resolve(result);
            return result.catch(() => undefined);
          }),
        ),
    });
    const [outer, inner] = side === 'outside' ? [Idempotent(), queue] : [queue, Idempotent()];
    @Controller()
    class Queued {
      @MessagePattern('pay')
      @outer
      @inner
      async pay() {
        runs++;
        await sleep(10);
        throw new RpcException('Declined');
      }
    }
    const { client } = await start(Queued);
    for (let round = 0; round < 2; round++)
      await Promise.all(
        ['a', 'b'].map((idempotencyKey) => client.failure('pay', 0, { idempotencyKey })),
      );
    expect(runs).toBe(2);
  },
);

test('a send after an emit with the same key is told that there is no reply to give', async () => {
  @Controller()
  class Either {
    @MessagePattern('pay') @Idempotent() pay() {
      return 1;
    }
  }
  const { client, ends } = await start(Either);
  await client.tell('pay', 0, key).then(() => ends(1));
  expect(await client.failure('pay', 0, key)).toMatchObject({ code: 'DATA_LOSS', outcome: 'ran' });
});

test('a refusal that another guard overrules does not make a later error "not run"', async () => {
  let jwtGuard: JwtGuard;
  const orApiKey = {
    canActivate: async (execution: any) =>
      Promise.resolve()
        .then(() => jwtGuard.canActivate(execution))
        .catch(() => true),
  };
  @Controller()
  class Lenient {
    @MessagePattern('pay') @UseGuards(orApiKey) pay() {
      throw new RpcException('After the charge');
    }
  }
  const { app, port } = await startProvider({
    controllers: [Lenient],
    imports: [WireAuthModule.forRoot({ secret: SECRET, global: false })],
  });
  jwtGuard = app.get(JwtGuard);
  expect(await clientOf(port).failure('pay')).toMatchObject({
    message: 'After the charge',
    outcome: 'ran',
  });
});

test("a cancelled call gives its place up in the end, though its interceptor's stream stays silent", async () => {
  let state = 'idle';
  @Controller()
  class Silent {
    @MessagePattern('watch')
    @UseInterceptors({
      intercept: (_, next) =>
        next.handle().pipe(
          switchMap(() => NEVER),
          finalize(() => (state = 'torn down')),
        ),
    })
    watch() {
      state = 'running';
    }
  }
  const { client } = await start(Silent);
  const subscription = client.send('watch', 0, { timeoutMs: Infinity }).subscribe();
  await until(() => state === 'running');
  subscription.unsubscribe();
  await client.ping();
  const clock = performance.now.bind(performance);
  const moved = vi.spyOn(performance, 'now').mockImplementation(() => clock() + 61_000);
  onTestFinished(() => moved.mockRestore());
  expect(await until(() => state === 'torn down')).toBe(true);
});

const piped = (...operators: [any]) =>
  UseInterceptors({ intercept: (_, next) => next.handle().pipe(...operators) });

test.each([
  ['a timeout', () => [Timeout(30)]],
  ['a timeout with a fallback', () => [piped(timeout({ first: 30, with: () => of(0) }))]],
  ['a timeout that is retried', () => [piped(retry(2)), Timeout(30)]],
  ['a timeout around a queue', () => [Timeout(30), Queued(2)]],
])('an event waits out a store outage behind %s, and runs once', async (_, decorators) => {
  const store = new MemoryIdempotencyStore();
  const claim = vi.spyOn(store, 'claim').mockRejectedValue(new Error('down'));
  let runs = 0;
  const controllers = [
    controllerOf({ paid: [...decorators(), Idempotent(), () => runs++] }, EventPattern),
  ];
  const { port } = await startProvider({ controllers }, { idempotencyStore: store });
  const client = clientOf(port);
  await client.tell('paid', 0, { idempotencyKey: 'k' });
  await until(() => claim.mock.calls.length > 3);
  claim.mockRestore();
  await until(() => runs);
  await client.tell('paid', 0, { idempotencyKey: 'k' });
  expect(await settled(() => runs)).toBe(1);
});

test('a duplicate whose caller has given up stops asking the store', async () => {
  const store = new MemoryIdempotencyStore();
  const claim = vi.spyOn(store, 'claim');
  const finish = gate();
  const { client } = await startHandlers(
    { pay: [Timeout(20), Idempotent(), () => finish.opened] },
    { idempotencyStore: store },
  );
  for (let count = 0; count < 5; count++) await client.failure('pay', 0, { ...key, timeoutMs: 50 });
  await sleep(250);
  const claims = claim.mock.calls.length;
  await sleep(500);
  expect(claim.mock.calls.length).toBe(claims);
  finish.open();
});

test('a result is recorded whole after its caller has gone, though an interceptor ends later', async () => {
  const entered = gate();
  const audited = piped(concatWith(timer(10).pipe(ignoreElements())));
  const { client } = await startHandlers({
    pay: [
      audited,
      Idempotent(),
      (_, { signal }) => (
        entered.open(),
        new Promise((resolve) => (signal.onabort = () => resolve('paid')))
      ),
    ],
  });
  const first = client.send('pay', 0, { idempotencyKey: 'k' }).subscribe();
  await entered.opened;
  first.unsubscribe();
  expect(await client.collect('pay', 0, { idempotencyKey: 'k' })).toEqual(['paid']);
});
