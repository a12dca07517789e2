import type { Claim, IdempotencyStore } from './idempotency-store.js';

/**
 * Sends idempotency keys to one store, and the records of retried calls to another. It has the
 * identity of `retries`, because an identity serves only to check that a resend reaches its record.
 */
export function splitStore(keys: IdempotencyStore, retries: IdempotencyStore): IdempotencyStore {
  const storeOf = ({ sequence }: Claim): IdempotencyStore => (sequence === '' ? keys : retries);
  return {
    leaseMs: Math.min(keys.leaseMs, retries.leaseMs),
    identity: () => retries.identity(),
    claim: (claim) => storeOf(claim).claim(claim),
    renew: (claim) => storeOf(claim).renew(claim),
    complete: (claim, outcome) => storeOf(claim).complete(claim, outcome),
    release: (claim) => storeOf(claim).release(claim),
    abandon: (claim) => storeOf(claim).abandon?.(claim),
    takeOver: keys.takeOver?.bind(keys),
    forget: keys.forget?.bind(keys),
    warnings: async () => [
      ...new Set([...((await keys.warnings?.()) ?? []), ...((await retries.warnings?.()) ?? [])]),
    ],
  };
}
