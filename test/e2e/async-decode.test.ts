// Idempotency keys beside a codec whose `decode` gives a Promise.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { type CanActivate, UseGuards } from '@nestjs/common';
import {
  Idempotent,
  type IdempotentOptions,
  MemoryIdempotencyStore,
  type WireServerOptions,
} from 'nestwire';
import { expect, test } from 'vitest';
import { startHandlers } from '../support/apps.js';

const codecs = [
  {
    id: 16,
    name: 'async',
    encode: (value: unknown) => Buffer.from(JSON.stringify(value ?? null)),
    async decode(bytes: Buffer) {
      await nextTurn();
      const value = JSON.parse(bytes.toString());
      if (value === 'damaged') throw new Error('The payload is damaged.');
      return value;
    },
  },
];
const order = { id: 1, amount: 5 };
const fingerprint = ({ amount }: any) => amount;
const keyed = { idempotencyKey: 'k' };

async function serve(decorators: MethodDecorator[], options?: WireServerOptions) {
  const paid: unknown[] = [];
  const { client } = await startHandlers(
    { pay: [...decorators, (payload: unknown) => paid.push(payload)] },
    { codecs, ...options },
    { codecs, codec: 'async' },
  );
  return { client, paid };
}

test.each<[string, IdempotentOptions, string?]>([
  ['a sent key', {}, 'k'],
  ['a sent key and a fingerprint', { fingerprint }, 'k'],
  ['a sent key and a scope', { scope: ({ id }: any) => id }, 'k'],
  ['a key from the payload', { key: ({ id }: any) => id }],
])('a call with %s runs once, and another payload gets 422', async (_, options, idempotencyKey) => {
  const { client, paid } = await serve([Idempotent(options)]);
  expect(await client.call('pay', order, { idempotencyKey })).toBe(1);
  expect(await client.call('pay', order, { idempotencyKey })).toBe(1);
  const conflict = await client.failure('pay', { ...order, amount: 6 }, { idempotencyKey });
  expect(conflict).toMatchObject({ statusCode: 422 });
  expect(paid).toEqual([order]);
});

test('a guard may add to the payload', async () => {
  let calls = 0;
  const stamp: CanActivate = {
    async canActivate(context) {
      const payload = await context.switchToRpc().getData();
      calls++;
      payload.call = calls;
      return true;
    },
  };
  const { client } = await serve([UseGuards(stamp), Idempotent()]);
  expect(await client.call('pay', order, keyed)).toBe(1);
  expect(await client.call('pay', order, keyed)).toBe(1);
});

test('a payload that cannot be decoded leaves its key unused', async () => {
  const { client } = await serve([Idempotent()]);
  expect(await client.failure('pay', 'damaged', keyed)).toMatchObject({ outcome: 'not-run' });
  expect(await client.call('pay', order, keyed)).toBe(1);
});

test('a record of release 0.3, whose fingerprint found no field in the Promise, is replayed', async () => {
  const idempotencyStore = new MemoryIdempotencyStore();
  const earlier = await serve([Idempotent({ fingerprint: () => undefined })], { idempotencyStore });
  const { client, paid } = await serve([Idempotent({ fingerprint })], { idempotencyStore });
  await earlier.client.call('pay', order, keyed);
  expect(await client.call('pay', order, keyed)).toBe(1);
  expect(paid).toEqual([]);
});

test('a call that has no key, and needs none, is served', async () => {
  const { client, paid } = await serve([Idempotent()]);
  await client.call('pay', order);
  expect(paid).toEqual([order]);
});
