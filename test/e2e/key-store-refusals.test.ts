// A retried call that has a record of its own, and whose key the store refuses.
import { type NestInterceptor, UseInterceptors } from '@nestjs/common';
import { type Claim, type ClaimResult, Idempotent, MemoryIdempotencyStore } from 'nestwire';
import { tap } from 'rxjs';
import { describe, expect, test, vi } from 'vitest';
import { startHandlers } from '../support/apps.js';

function fail(): ClaimResult {
  throw new Error('The store is down.');
}

/** It refuses the first claim of a key. */
class RefusingStore extends MemoryIdempotencyStore {
  private hasRefused = false;

  constructor(private readonly refuse: () => ClaimResult) {
    super();
  }

  override claim(claim: Claim): ClaimResult {
    if (claim.sequence !== '' || this.hasRefused) return super.claim(claim);
    this.hasRefused = true;
    return this.refuse();
  }
}

describe.each([
  ['a retryStore', () => ({ retryStore: new MemoryIdempotencyStore() }), {}],
  ['a short ttlMs', () => ({}), { ttlMs: 60_000 }],
])('with %s', (_, serverOptions, keyOptions) => {
  test.each([
    ['down', fail],
    ['full', (): ClaimResult => ({ state: 'full' })],
  ])('a call is sent again if the store is %s for its key, and runs once', async (__, refuse) => {
    const pay = vi.fn<() => string>(() => 'paid');
    const { client } = await startHandlers(
      { pay: [Idempotent(keyOptions), () => pay()] },
      { idempotencyStore: new RefusingStore(refuse), ...serverOptions() },
      { retries: 2 },
    );
    expect(await client.call('pay', 1, { idempotencyKey: 'k' })).toBe('paid');
    expect(pay).toHaveBeenCalledOnce();
  });
});

test.each([
  ['a record of its own', { ttlMs: 60_000 }],
  ['only its key', {}],
])('an outer interceptor sees the refusal of a call that has %s', async (_, keyOptions) => {
  const seen: unknown[] = [];
  const audit: NestInterceptor = {
    intercept: (__, next) =>
      next
        .handle()
        .pipe(tap({ next: (value) => seen.push(value), error: ({ code }) => seen.push(code) })),
  };
  const { client } = await startHandlers(
    { pay: [UseInterceptors(audit), Idempotent(keyOptions), () => 'paid'] },
    { idempotencyStore: new RefusingStore(fail) },
    { retries: 2 },
  );
  // With a token and no user, the key is claimed only inside the interceptors, which may yet set one.
  const options = { idempotencyKey: 'k', headers: { authorization: 'Bearer token' } };
  expect(await client.call('pay', 1, options)).toBe('paid');
  expect(seen).toEqual(['UNAVAILABLE', 'paid']);
});
