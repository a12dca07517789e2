import { expect, test } from 'vitest';
import { MemoryIdempotencyStore } from './memory-idempotency-store.js';
import { splitStore } from './split-store.js';

test.each([
  ['a key', ''],
  ['a retried call', '0000000000000001'],
])('the record of %s is abandoned in the store that has it', async (_, sequence) => {
  const store = splitStore(new MemoryIdempotencyStore(), new MemoryIdempotencyStore());
  const lifetime = { ttlMs: 60_000, tombstoneMs: 0 };
  const claim = {
    key: 'k',
    sequence,
    fingerprint: 'f',
    owner: 'a',
    storeId: undefined,
    ...lifetime,
  };
  await store.claim(claim);
  await store.abandon!(claim);
  expect(await store.claim({ ...claim, owner: 'b' })).toEqual({ state: 'abandoned' });
});
