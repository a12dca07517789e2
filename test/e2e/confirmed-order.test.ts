// The order of confirmed events that have retries, and so a record of their own in the store.
import { EventPattern } from '@nestjs/microservices';
import { type Claim, Idempotent, MaxConcurrentCalls, MemoryIdempotencyStore } from 'nestwire';
import { expect, test, vi } from 'vitest';
import { clientOf, controllerOf, startProvider } from '../support/apps.js';
import { eventControllerOf, sqliteShop, startOn } from '../support/transactional.js';
import { until } from '../support/waiting.js';

const CONFIRMED = { confirm: 'handled', retries: 1 } as const;

/** It answers a turn's claims together, as Redis does. */
class BatchingStore extends MemoryIdempotencyStore {
  private batch: Promise<void> | undefined;

  override claim(claim: Claim): any {
    this.batch ??= new Promise<void>((resolve) => setImmediate(resolve)).then(() => {
      this.batch = undefined;
    });
    return this.batch.then(() => super.claim(claim));
  }
}

async function startLimited() {
  const store = new BatchingStore();
  const seen: string[] = [];
  const paid = [MaxConcurrentCalls(1), Idempotent(), (name: string) => void seen.push(name)];
  const controllers = [controllerOf({ paid } as any, EventPattern)];
  const { port } = await startProvider({ controllers }, { idempotencyStore: store });
  return { store, seen, client: clientOf(port, CONFIRMED) };
}

function tellWithAndWithoutKey(client: ReturnType<typeof clientOf>) {
  return Promise.all([client.tell('paid', 'a'), client.tell('paid', 'b', { idempotencyKey: 'b' })]);
}

test('an event with no key is not overtaken by one whose key is in a store', async () => {
  const { seen, client } = await startLimited();
  await tellWithAndWithoutKey(client);
  expect(seen).toEqual(['a', 'b']);
});

test('an event with no key is not overtaken at a transactional handler', async () => {
  const seen: string[] = [];
  const paid = [Idempotent({ transactional: true }), (name: string) => void seen.push(name)];
  const controllers = [eventControllerOf('Books', { paid } as any)];
  const { database } = sqliteShop();
  const { client } = await startOn(database, {}, { controllers, client: CONFIRMED });
  await tellWithAndWithoutKey(client);
  expect(seen).toEqual(['a', 'b']);
});

test("an event keeps its turn at a limited handler while its record's store is down", async () => {
  const { store, seen, client } = await startLimited();
  vi.spyOn(store, 'claim').mockRejectedValueOnce(new Error('Redis is down'));
  await Promise.all(['a', 'b', 'c'].map((name) => client.tell('paid', name)));
  expect(seen).toEqual(['a', 'b', 'c']);
});

test('an event keeps its turn if its claim has landed, and only the answer was lost', async () => {
  const { store, seen, client } = await startLimited();
  vi.spyOn(store, 'claim').mockImplementationOnce((claim) => {
    MemoryIdempotencyStore.prototype.claim.call(store, claim);
    throw new Error('Redis is down');
  });
  vi.spyOn(store, 'release').mockRejectedValueOnce(new Error('Redis is down'));
  await Promise.all(['a', 'b', 'c'].map((name) => client.tell('paid', name)));
  expect(seen).toEqual(['a', 'b', 'c']);
});

test('an event that waits for another attempt holds up no later one', async () => {
  const { store, seen, client } = await startLimited();
  let heldKey: string | undefined;
  const claims = vi.spyOn(store, 'claim').mockImplementation((claim) => {
    heldKey ??= claim.key;
    if (claim.key === heldKey) return { state: 'running' };
    return BatchingStore.prototype.claim.call(store, claim);
  });
  const waiting = client.tell('paid', 'a');
  await until(() => heldKey);
  await client.tell('paid', 'b');
  claims.mockRestore();
  await waiting;
  expect(seen).toEqual(['b', 'a']);
});
