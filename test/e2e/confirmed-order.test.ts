// The order of confirmed events that have retries, and so a record of their own in the store.
import { EventPattern } from '@nestjs/microservices';
import { type Claim, Idempotent, MaxConcurrentCalls, MemoryIdempotencyStore } from 'nestwire';
import { expect, test } from 'vitest';
import { clientOf, controllerOf, startProvider } from '../support/apps.js';
import { eventControllerOf, sqliteShop, startOn } from '../support/transactional.js';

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
