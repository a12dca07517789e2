import { AsyncLocalStorage } from 'node:async_hooks';
import { RpcException } from '@nestjs/microservices';
import { type CallOptions, Idempotent, type WireContext } from 'nestwire';
import { createWireContext } from 'nestwire/testing';
import { EMPTY, lastValueFrom, NEVER, of, timeout } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { clientOf, logs, startHandlers } from '../support/apps.js';
import { around, confirm, outOfStock, startPaid } from '../support/confirmed.js';
import { relayTo } from '../support/raw-peer.js';
import { fromNorth, Guarding, watchResponses } from '../support/responses.js';
import { collect } from '../support/streams.js';
import { eventControllerOf, sqliteShop, startOn, Transactional } from '../support/transactional.js';
import { errorOf, gate, until } from '../support/waiting.js';

const NORTH = { warehouse: 'north' };
const key = { idempotencyKey: 'k' };

function CountingCalls() {
  let calls = 0;
  return Guarding((context) => context.setReplyHeader('call', ++calls));
}

describe('onResponse', () => {
  test.each([
    ['a value', () => 1, ['value', 'end']],
    ['a stream', () => of(1, 2), ['value', 'value', 'end']],
    ['no value', () => EMPTY, ['end']],
    ['a reply in fragments', () => Buffer.alloc(300_000), ['value', 'end']],
    ['an error', outOfStock, ['error']],
    ['a reply that is too large', () => Buffer.alloc(500_000), ['error']],
  ])("comes once, first and in the caller's context, with %s", async (_, answer, rest) => {
    const options = { checksum: true, maxMessageBytes: 400_000 };
    const { client, address } = await startHandlers({ get: fromNorth(answer) }, {}, options);
    await client.connect();
    const user = new AsyncLocalStorage<string>();
    const steps: unknown[] = [];
    const onResponse: CallOptions['onResponse'] = (response) =>
      steps.push([response.address, [...response.headers], response.isReplay, user.getStore()]);
    user.run('ann', () =>
      client.send('get', 0, { onResponse }).subscribe({
        next: () => steps.push('value'),
        error: () => steps.push('error'),
        complete: () => steps.push('end'),
      }),
    );
    await until(() => steps.at(-1) === rest.at(-1));
    expect(steps).toEqual([[address, Object.entries(NORTH), false, 'ann'], ...rest]);
  });

  test("has the headers of a guard's refusal and of a timeout interceptor's error", async () => {
    const { client } = await startHandlers({
      refused: [Guarding((context) => fromNorth(() => false)(0, context)), () => 1],
      slow: [around((values) => values.pipe(timeout(20))), fromNorth(() => NEVER)],
    });
    const { onResponse, headers } = watchResponses();
    for (const pattern of ['refused', 'slow', 'typo'])
      await client.failure(pattern, 0, { onResponse });
    expect(headers()).toEqual([NORTH, NORTH, {}]);
  });

  test('is not called for a failure that no provider has sent', async () => {
    let runs = 0;
    const { port } = await startHandlers({ wait: fromNorth(() => (runs++, NEVER)) });
    const relay = await relayTo(port);
    const client = clientOf(relay.port, { maxMessageBytes: 1024 });
    const { onResponse, seen } = watchResponses();
    const lost = client.failure('wait', 0, { onResponse });
    await until(() => runs === 1);
    await client.failure('wait', 0, { onResponse, attemptTimeoutMs: 10 });
    await client.failure('wait', Buffer.alloc(2000), { onResponse });
    await client.failure('wait', 0, { onResponse, signal: AbortSignal.abort() });
    relay.cut();
    await lost;
    expect(seen).toEqual([]);
  });

  test('is only logged if it throws or rejects', async () => {
    const { client } = await startHandlers({ get: fromNorth(), fail: outOfStock });
    const rejecting: () => unknown = () => Promise.reject(new Error('Rejected'));
    expect(await client.call('get', 1, { onResponse: outOfStock })).toBe(1);
    expect((await client.failure('fail', 1, { onResponse: rejecting })).statusCode).toBe(409);
    await client.tell('get', 1, { onResponse: rejecting });
    await until(() => logs.filter((line) => /Out of stock|Rejected/.test(line)).length === 3);
  });

  test('may cancel its stream', async () => {
    const { client } = await startHandlers({ rows: fromNorth(() => of(1, 2)) });
    const cancel = new AbortController();
    const options = { signal: cancel.signal, onResponse: () => cancel.abort() };
    expect((await errorOf(collect(client.stream('rows', 0, options)))).code).toBe('CANCELLED');
  });
});

describe('setReplyHeader', () => {
  test('replaces a header, takes numbers and booleans, and skips undefined', () => {
    const context = createWireContext();
    context.setReplyHeader('Left', 'left');
    context.setReplyHeader('hit', true);
    context.setReplyHeader('LEFT', 2);
    context.setReplyHeader('none', undefined);
    expect(Object.fromEntries(context.getReplyHeaders())).toEqual({ left: '2', hit: 'true' });
  });

  test('throws for what a request could not have, keeps the rest, and quotes no value', () => {
    const context = createWireContext();
    const set = (name: any, value: any) => () => context.setReplyHeader(name, value);
    expect(set('a b', 'secret')).toThrow(/^(?!.*secret).*"a b".*HTTP would not allow/);
    expect(set('big', 'secret'.repeat(11_000))).toThrow(/^(?!.*secret).*over the limit of 65535/);
    expect(set('user', {})).toThrow('must be a string, a number or a boolean');
    expect(set(7, 'x')).toThrow('name must be a string');
    for (let index = 0; index < 128; index++) context.setReplyHeader(`h${index}`, index);
    expect(set('more', 1)).toThrow('over the limit of 128');
    context.setReplyHeader('h0', 'again');
    expect(context.getReplyHeaders().size).toBe(128);
  });

  test('sends the most that is allowed, even to a client with a small maxMessageBytes', async () => {
    const most = 'x'.repeat(65_535 - 5);
    const get = (_: unknown, context: WireContext) => context.setReplyHeader('a', most);
    const { client } = await startHandlers({ get }, {}, { maxMessageBytes: 1024, checksum: true });
    const { onResponse, headers } = watchResponses();
    await client.call('get', 0, { onResponse });
    expect(headers()).toEqual([{ a: most }]);
  });

  test('warns once, and lets the handler go on, after the first reply', async () => {
    const heard = gate();
    async function* rows(_: unknown, context: WireContext) {
      yield 1;
      await heard.opened;
      context.setReplyHeader('late', 'secret');
      context.setReplyHeader('not valid', 'secret');
      yield 2;
    }
    const { client } = await startHandlers({ rows });
    expect(await client.collect('rows', 0, { onResponse: () => heard.open() })).toEqual([1, 2]);
    expect(logs).toEqual([expect.stringMatching(/^(?!.*secret).*"late" of "rows" was not sent/)]);
  });

  test('warns once, and lets the handler go on, on a plain event', async () => {
    let runs = 0;
    const { client, address } = await startPaid([fromNorth(() => runs++)]);
    const { onResponse, seen } = watchResponses();
    await client.tell('paid', 0, { onResponse });
    await client.tell('paid', 0);
    await until(() => runs === 2);
    expect(seen).toEqual([{ address, headers: {}, isReplay: false }]);
    expect(logs).toEqual([expect.stringContaining("confirm: 'handled'")]);
  });
});

describe('a replay', () => {
  test.each([
    ['a store', Idempotent()],
    ['a transaction', Transactional()],
  ])('from %s has only the headers of its own call', async (_, keyed) => {
    const { client } = await startOn(sqliteShop().database, {
      order: [CountingCalls(), keyed, fromNorth()],
    });
    const { onResponse, seen } = watchResponses();
    await client.call('order', 1, { ...key, onResponse });
    await client.call('order', 1, { ...key, onResponse });
    expect(seen.map(({ headers, isReplay }) => [headers, isReplay])).toEqual([
      [{ call: '1', ...NORTH }, false],
      [{ call: '2' }, true],
    ]);
  });

  test("of a lost attempt's error has none of that attempt's headers", async () => {
    const declined = () => Promise.reject(new RpcException('Declined'));
    const { port } = await startHandlers({ pay: fromNorth(declined) });
    const relay = await relayTo(port);
    const client = clientOf(relay.port, { retries: 1 });
    await client.connect();
    relay.once('reply', () => 'cut');
    const { onResponse, seen } = watchResponses();
    await client.failure('pay', 0, { onResponse });
    expect(seen).toEqual([{ address: relay.address, headers: {}, isReplay: true }]);
  });
});

describe('a confirmed event', () => {
  test("has its handlers' headers with either verdict", async () => {
    const { client } = await startPaid([
      fromNorth((isInStock) => isInStock || outOfStock()),
      (_, context) => context.setReplyHeader('mail', 'sent'),
    ]);
    const { onResponse, headers } = watchResponses();
    expect(await confirm(client, { onResponse }, true)).toBe('handled');
    expect(await confirm(client, { onResponse }, false)).toBe('409 ran');
    expect(headers()).toEqual(Array(2).fill({ ...NORTH, mail: 'sent' }));
  });

  const failingOnce = () => {
    let runs = 0;
    return () => runs++ === 0 && outOfStock();
  };
  const succeed = () => undefined;

  test.each<[string, any[][], boolean[]]>([
    ['one in a store', [[Idempotent(), succeed]], [false, true, true]],
    [
      'a stored failure',
      [
        [Idempotent(), outOfStock],
        [Idempotent(), succeed],
      ],
      [false, true, true],
    ],
    [
      'a store and a table',
      [
        [Idempotent(), succeed],
        [Transactional(), succeed],
      ],
      [false, true, true],
    ],
    ['one with no key', [[Transactional(), succeed], [succeed]], [false, false, false]],
    [
      'a rollback',
      [
        [Transactional(), succeed],
        [Transactional(), failingOnce()],
      ],
      [false, false, true],
    ],
  ])('is a replay only if every verdict was stored: %s', async (_, specs, expected) => {
    const controllers = specs.map((paid: any, index) => eventControllerOf(`H${index}`, { paid }));
    const { client } = await startOn(sqliteShop().database, {}, { controllers });
    const { onResponse, seen } = watchResponses();
    let replays = 0;
    const onReplay = () => replays++;
    for (let round = 0; round < 3; round++) await confirm(client, { ...key, onResponse, onReplay });
    expect(seen.map(({ isReplay }) => isReplay)).toEqual(expected);
    expect(replays).toBe(expected.filter(Boolean).length);
  });
});

test("a broadcast's onResponse is called once, and only logged if it throws", async () => {
  const { client, address } = await startPaid([() => undefined]);
  const { onResponse, seen } = watchResponses();
  await lastValueFrom(client.broadcast('paid', 0, { onResponse }));
  expect(seen).toEqual([{ address, headers: {}, isReplay: false }]);
  const { taken } = await lastValueFrom(client.broadcast('paid', 0, { onResponse: outOfStock }));
  expect(taken).toEqual([address]);
  expect(logs).toEqual([expect.stringContaining('Out of stock')]);
});
