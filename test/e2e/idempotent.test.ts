import { randomUUID } from 'node:crypto';
import { ClassSerializerInterceptor, Controller, UseGuards, UseInterceptors } from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { Ctx, EventPattern, MessagePattern, Payload, RpcException } from '@nestjs/microservices';
import { Exclude } from 'class-transformer';
import { Idempotent, MemoryIdempotencyStore, Repeatable, type WireContext } from 'nestwire';
import { RedisIdempotencyStore } from 'nestwire/redis';
import { of, retry, timeout } from 'rxjs';
import { afterAll, describe, expect, test } from 'vitest';
import { clientOf, portOf, startHttp, startProvider, wireServer } from '../support/apps.js';
import { record } from '../support/channels.js';
import { RedisServer } from '../support/redis-server.js';
import { errorOf, gate, until } from '../support/waiting.js';

const redis = await RedisServer.start();
afterAll(() => redis.close());

class Account {
  name = 'visible';
  @Exclude() password = 'hunter2';
}

const signIn = {
  canActivate(execution: any) {
    const context = execution.switchToRpc().getContext();
    const sub = context.getHeaders().get('user');
    context.user = sub && { sub };
    return sub !== 'banned';
  },
};

const pipeState = { isRefusing: false, gate: gate() };
const fussyPipe = {
  transform(value: unknown) {
    if (pipeState.isRefusing) throw new RpcException('Refused by a pipe');
    return value;
  },
};

@Controller()
@UseGuards(signIn)
class PaymentsController {
  runs: string[] = [];
  gate = gate();

  @MessagePattern('pay')
  @Idempotent()
  async pay(@Payload(fussyPipe) payment: any, @Ctx() context: WireContext) {
    const run = this.runs.push('pay');
    payment.mutated = true;
    if (payment.waits) await this.gate.opened;
    if (payment.frees) context.releaseIdempotencyKey();
    if (payment.fails) throw new RpcException({ statusCode: 402, message: `Declined ${run}` });
    return { run, at: new Date(run), cents: 5n, receipt: Buffer.of(run), tags: new Set(['a']) };
  }

  @Idempotent({ required: true, ttlMs: 300 })
  @MessagePattern('brief')
  brief() {
    return this.runs.push('brief');
  }

  @MessagePattern('own key')
  @Idempotent({ key: (order) => order.id, scope: (order) => order.tenant })
  ownKey() {
    return this.runs.push('own key');
  }

  @MessagePattern('account')
  @UseInterceptors(new ClassSerializerInterceptor(new Reflector()))
  @Idempotent()
  account() {
    return new Account();
  }

  @MessagePattern('stream') @Idempotent() stream() {
    return of(this.runs.push('stream'), 'more');
  }
  @MessagePattern('huge') @Idempotent() huge() {
    return 'x'.repeat(2 ** 20 + this.runs.push('huge'));
  }
  @MessagePattern('plain') plain() {
    return this.runs.push('plain');
  }

  @MessagePattern('slow pipe')
  @Idempotent()
  @UseInterceptors({ intercept: (_, next) => next.handle().pipe(timeout(300)) })
  slowPipe(@Payload({ transform: () => pipeState.gate.opened }) _payment: unknown) {
    return this.runs.push('slow pipe');
  }

  @MessagePattern('second try')
  @Idempotent()
  @UseInterceptors({ intercept: (_, next) => next.handle().pipe(retry(1)) })
  secondTry(@Ctx() context: WireContext) {
    context.releaseIdempotencyKey();
    if (this.runs.push('try') === 1) throw new RpcException('Once more');
    return this.runs.length;
  }

  @EventPattern('paid') @Idempotent() ship() {
    this.runs.push('ship');
  }
  @EventPattern('paid') @Repeatable() count() {
    this.runs.push('count');
  }

  @EventPattern('paid')
  @Idempotent()
  mail(@Ctx() context: WireContext) {
    context.releaseIdempotencyKey();
    if (this.runs.push('mail') <= 3) throw new RpcException('Mail is down');
  }

  @EventPattern('mixed') @Idempotent() careful() {
    this.runs.push('careful');
  }
  @EventPattern('mixed') careless() {
    this.runs.push('careless');
  }
}

describe.each([
  { name: 'memory', store: () => new MemoryIdempotencyStore() },
  {
    name: 'Redis',
    store: () => new RedisIdempotencyStore(redis.connect(), { prefix: randomUUID() }),
  },
])('with the $name store', ({ store }) => {
  async function start() {
    const { app, port } = await startProvider(
      { controllers: [PaymentsController] },
      { idempotencyStore: store() },
    );
    const payments = app.get(PaymentsController);
    return { port, client: clientOf(port), payments, runs: payments.runs };
  }
  const key = { idempotencyKey: `{a}\n*ż${'k'.repeat(249)}` };

  test('an equal payload gets the first outcome, with its types, from any client', async () => {
    const { client, port, runs } = await start();
    const replays = record('nestwire:replay');
    const first = await client.call('pay', { a: 1, b: { c: 2, d: 3 } }, key);
    expect(first).toEqual({
      run: 1,
      at: new Date(1),
      cents: 5n,
      receipt: Buffer.of(1),
      tags: new Set(['a']),
    });
    expect(
      await clientOf(port, { retries: 1, codec: 'json' }).call(
        'pay',
        { b: { d: 3, c: 2 }, a: 1 },
        key,
      ),
    ).toEqual(first);
    expect([runs, replays]).toEqual([
      ['pay'],
      [{ pattern: 'pay', handlerPattern: 'pay', by: 'idempotency-key' }],
    ]);
  });

  test('another key, no key, another pattern or another user runs anew', async () => {
    const { client, runs } = await start();
    const user = (sub: string) => ({ ...key, headers: { user: sub } });
    for (const options of [
      key,
      { idempotencyKey: 'other' },
      {},
      {},
      user('a'),
      user('b'),
      user('a'),
    ])
      await client.call('pay', {}, options);
    await client.call('brief', {}, key);
    expect(runs.length).toBe(7);
  });

  test('concurrent duplicates wait for the first', async () => {
    const { client, payments, runs } = await start();
    const started = record('nestwire:server:start');
    const replies = Promise.all(
      Array.from({ length: 20 }, () => client.call('pay', { waits: true }, key)),
    );
    await until(() => started.length === 20 && runs.length === 1);
    payments.gate.open();
    expect([new Set((await replies).map(({ run }) => run)), runs.length]).toEqual([
      new Set([1]),
      1,
    ]);
  });

  test('the outcome of a run that its caller gave up on is there for the next try', async () => {
    const { client, payments, runs } = await start();
    const subscription = client.send('pay', { waits: true }, key).subscribe();
    await until(() => runs.length === 1);
    subscription.unsubscribe();
    await client.call('account');
    payments.gate.open();
    expect(await client.call('pay', { waits: true }, key)).toMatchObject({ run: 1 });
  });

  test('misuse is refused as not run', async () => {
    const { client, runs } = await start();
    await client.call('pay', { cents: 1 }, key);
    expect(await client.failure('pay', { cents: 2 }, key)).toMatchObject({
      statusCode: 422,
      outcome: 'not-run',
    });
    const refusals = [
      client.failure('brief'),
      client.failure('plain', {}, key),
      client.failure('pay', {}, { headers: { 'idempotency-key': 'k'.repeat(256) } }),
      client.failure('pay', {}, { headers: { 'idempotency-key': '' } }),
      errorOf(client.tell('mixed', {}, key)),
    ];
    for (const error of await Promise.all(refusals))
      expect(error).toMatchObject({ statusCode: 400, outcome: 'not-run' });
    expect(runs).toEqual(['pay']);
  });

  test('a refusal by a guard or a pipe does not use the key up, and a guard stands before a replay', async () => {
    const { client } = await start();
    const banned = { ...key, headers: { user: 'banned' } };
    await client.failure('pay', { cents: 1 }, banned);
    pipeState.isRefusing = true;
    expect((await client.failure('pay', { cents: 2 }, key)).message).toBe('Refused by a pipe');
    pipeState.isRefusing = false;
    expect(await client.call('pay', {}, key)).toMatchObject({ run: 1 });
    expect(await client.failure('pay', {}, banned)).toMatchObject({ statusCode: 403 });
  });

  test("a handler's error is replayed, unless the handler frees the key", async () => {
    const { client } = await start();
    const messages = [];
    for (const frees of [false, false, true, true]) {
      messages.push(
        (await client.failure('pay', { fails: true, frees }, { idempotencyKey: `${frees}` }))
          .message,
      );
    }
    expect(messages).toEqual(['Declined 1', 'Declined 1', 'Declined 2', 'Declined 3']);
    for (let count = 0; count < 2; count++)
      expect(await client.call('pay', { frees: true }, key)).toMatchObject({ run: 4 });
  });

  test('a key lasts for its ttlMs', async () => {
    const { client } = await start();
    expect(await client.call('brief', {}, key)).toBe(1);
    await until(async () => (await client.call('brief', {}, key)) === 2);
  });

  test('the key and its scope can come from the payload', async () => {
    const { client } = await start();
    const replies = [];
    for (const [id, tenant] of [
      [1, 'a'],
      [1, 'a'],
      [2, 'a'],
      [1, 'b'],
    ])
      replies.push(await client.call('own key', { id, tenant }));
    expect(replies).toEqual([1, 1, 2, 3]);
    expect(await client.failure('own key', { id: 1 })).toMatchObject({ code: 'INTERNAL' });
  });

  test('a replay hides what the serializer hid, repeats a stream, and owns up to a reply too large', async () => {
    const { client, runs } = await start();
    for (let count = 0; count < 2; count++) {
      expect(await client.call('account', {}, key)).toEqual({ name: 'visible' });
      expect(await client.collect('stream', {}, key)).toEqual([1, 'more']);
    }
    await client.call('huge', {}, key);
    expect(await client.failure('huge', {}, key)).toMatchObject({
      code: 'DATA_LOSS',
      outcome: 'ran',
    });
    expect(runs).toEqual(['stream', 'huge']);
  });

  test('a call that timed out in its pipes does not run later, beside its duplicate', async () => {
    const { client, runs } = await start();
    pipeState.gate = gate();
    await client.failure('slow pipe', {}, key);
    pipeState.gate.open();
    expect([await client.call('slow pipe', {}, key), runs]).toEqual([1, ['slow pipe']]);
  });

  test('an interceptor that retries does so within one claim', async () => {
    const { client } = await start();
    expect([
      await client.call('second try', {}, key),
      await client.call('second try', {}, key),
    ]).toEqual([2, 2]);
  });

  test("each of an event's handlers has its own record", async () => {
    const { client, runs } = await start();
    const ended = record('nestwire:server:end');
    for (let count = 1; count <= 3; count++) {
      await client.tell('paid', {}, key);
      await until(() => ended.length === count);
    }
    expect(runs.toSorted()).toEqual(['count', 'count', 'count', 'mail', 'mail', 'ship']);
  });
});

test('it needs no module, in a hybrid app too', async () => {
  const strategy = wireServer();
  await startHttp({ controllers: [PaymentsController] }, (app) =>
    app.connectMicroservice({ strategy }).listen(),
  );
  const client = clientOf(portOf(strategy));
  for (let count = 0; count < 2; count++)
    expect(await client.call('pay', {}, { idempotencyKey: 'k' })).toMatchObject({ run: 1 });
});

test('providers of one service share keys on Redis, across versions, and other services do not', async () => {
  const runs = [];
  for (const service of [{ name: 'a', version: '1' }, { name: 'a', version: '2' }, { name: 'b' }]) {
    const { app, port } = await startProvider(
      { controllers: [PaymentsController] },
      { service, idempotencyStore: new RedisIdempotencyStore(redis.connect()) },
    );
    await clientOf(port).call('pay', {}, { idempotencyKey: 'hunter2' });
    runs.push(app.get(PaymentsController).runs.length);
  }
  expect(runs).toEqual([1, 0, 1]);
  expect(await redis.admin.keys('*hunter2*')).toEqual([]);
});

test('the method can still be called directly, and bad options are refused', () => {
  expect(new PaymentsController().brief()).toBe(1);
  expect(() => Idempotent({ ttl: 1 } as never)).toThrow('unknown option "ttl"');
});
