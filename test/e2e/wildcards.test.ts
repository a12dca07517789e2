import { EventPattern, MessagePattern } from '@nestjs/microservices';
import { Idempotent, type WireContext } from 'nestwire';
import { expect, test } from 'vitest';
import { clientOf, controllerOf, logs, startHandlers, startProvider } from '../support/apps.js';
import { stockClient } from '../support/stock.js';
import { until } from '../support/waiting.js';

const PATTERNS = ['#', 'order.#', 'order.*', '*.paid.#', 'order.*.eu', 'order.created', 'a*b'];
const handlers = Object.fromEntries(
  PATTERNS.map((name) => [
    name,
    (_: unknown, context: WireContext) => [name, context.getPattern()],
  ]),
);

test('an exact pattern wins, and then the most specific wildcard', async () => {
  const { client, port } = await startHandlers(handlers, { wildcards: true, acceptNestTcp: true });
  const expected = {
    'order.created': 'order.created',
    'order.shipped': 'order.*',
    order: 'order.#',
    'order.shipped.us.east': 'order.#',
    'order.paid.eu': 'order.*.eu',
    'bill.paid': '*.paid.#',
    orders: '#',
    axb: '#',
  };
  for (const [sent, handler] of Object.entries(expected))
    expect(await client.call(sent)).toEqual([handler, sent]);
  expect(await stockClient(port).collect('order.x')).toEqual([['order.*', 'order.x']]);
  expect(await client.failure('a.'.repeat(600))).toMatchObject({ code: 'UNIMPLEMENTED' });
});

test('without the option, * and # are ordinary characters', async () => {
  const { client } = await startHandlers(handlers);
  expect(await client.call('order.*')).toEqual(['order.*', 'order.*']);
  expect(await client.failure('order.shipped')).toMatchObject({ code: 'UNIMPLEMENTED' });
});

test("every handler of an event's wildcard runs", async () => {
  const seen: string[] = [];
  const controllers = [1, 2].map(() =>
    controllerOf({ 'user.*': (_, context) => seen.push(context.getPattern()) }, EventPattern),
  );
  const { port } = await startProvider({ controllers }, { wildcards: true });
  await clientOf(port).tell('user.left');
  await until(() => seen.length === 2);
  expect(seen).toEqual(['user.left', 'user.left']);
});

test("a key belongs to the caller's pattern", async () => {
  let runs = 0;
  const { client } = await startHandlers(
    { 'pay.*': [Idempotent(), () => ++runs] },
    { wildcards: true },
  );
  const pay = (pattern: string) => client.call(pattern, 0, { idempotencyKey: 'k' });
  expect([await pay('pay.card'), await pay('pay.cash'), await pay('pay.card')]).toEqual([1, 2, 1]);
});

test.each([/^order\./, { cmd: /^order\./ }])(
  'start-up says that %o never matches',
  async (pattern) => {
    await startProvider({
      controllers: [controllerOf({ any: () => 1 }, () => MessagePattern(pattern))],
    });
    expect(logs).toEqual([expect.stringContaining('the RegExp /^order\\./, which never matches')]);
  },
);

test("an event handler's wildcard takes no request, and no wildcard takes an object pattern", async () => {
  const seen: string[] = [];
  const controllers = [
    controllerOf({ '#': (_, context) => seen.push(context.getPattern()) }, EventPattern),
    controllerOf({ '*': () => 'one segment' }),
  ];
  const client = clientOf((await startProvider({ controllers }, { wildcards: true })).port);
  for (const pattern of ['payments.chrage', { cmd: 'none' }])
    expect(await client.failure(pattern)).toMatchObject({ code: 'UNIMPLEMENTED' });
  await client.tell('paid');
  expect(await until(() => seen[0])).toBe('paid');
});

test.each([[['pay.*', '*.refund']], [['*.refund', 'pay.*']]])(
  'of %o, the earlier literal wins',
  async (patterns) => {
    const { client } = await startHandlers(
      Object.fromEntries(patterns.map((name) => [name, () => name])),
      { wildcards: true },
    );
    expect(await client.call('pay.refund')).toBe('pay.*');
  },
);
