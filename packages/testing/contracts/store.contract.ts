import { match } from 'node:assert';
import { randomUUID } from 'node:crypto';
import type { Claim, IdempotencyStore, MaybePromise } from '../../transport/index.js';
import { type DefineTest, same, until } from './contract.js';

export function claimOf(fields: Partial<Claim> = {}): Claim {
  return {
    key: randomUUID(),
    sequence: '',
    fingerprint: 'request',
    owner: randomUUID(),
    storeId: undefined,
    ttlMs: 60_000,
    tombstoneMs: 0,
    ...fields,
  };
}

export const rival = (claim: Claim, fields: Partial<Claim> = {}): Claim => ({
  ...claim,
  owner: randomUUID(),
  ...fields,
});
const sequence = (value: number): string => value.toString(16).padStart(16, '0');
const OUTCOME = Buffer.of(0, 255, 128, 10);

interface Claimed {
  readonly store: IdempotencyStore;
  readonly claim: Claim;
  /** What another owner is told when it claims the same key. */
  readonly stateFor: (other?: Partial<Claim>) => Promise<string>;
}

/**
 * Defines the tests that every `IdempotencyStore` must pass. `create` must give a store whose lease
 * is the `leaseMs` that it is passed. An optional method, such as `takeOver`, is tested only if the
 * store has it.
 *
 * @example
 * ```ts
 * import { test } from 'node:test';
 * import { MemoryIdempotencyStore } from 'nestwire';
 * import { idempotencyStoreContract } from 'nestwire/testing';
 *
 * idempotencyStoreContract(test, ({ leaseMs }) => new MemoryIdempotencyStore({ leaseMs }));
 * ```
 */
export function idempotencyStoreContract(
  test: DefineTest,
  create: (options: { leaseMs: number }) => MaybePromise<IdempotencyStore>,
): void {
  async function start(
    fields: Partial<Claim> = {},
    options = { leaseMs: 10_000 },
  ): Promise<Claimed> {
    const store = await create(options);
    const claim = claimOf({ storeId: await store.identity(), ...fields });
    same(await store.claim(claim), { state: 'claimed' });
    const stateFor = async (other: Partial<Claim> = {}): Promise<string> =>
      (await store.claim(rival(claim, other))).state;
    return { store, claim, stateFor };
  }

  test('of many claims at once on each key, one wins', async () => {
    const store = await create({ leaseMs: 10_000 });
    const storeId = await store.identity();
    const contests = Array.from({ length: 100 }, () => claimOf({ storeId })).map(async (claim) => {
      const results = await Promise.all([1, 2, 3].map(async () => store.claim(rival(claim))));
      return results
        .map(({ state }) => state)
        .sort()
        .join();
    });
    same([...new Set(await Promise.all(contests))], ['claimed,running,running']);
  });

  test('a duplicate gets the outcome, or word that there was one', async () => {
    for (const outcome of [OUTCOME, undefined]) {
      const { store, claim } = await start();
      await store.complete(claim, outcome);
      same(await store.claim(rival(claim)), { state: 'done', outcome });
    }
  });

  test('only the owner can abandon a run, which a rival may then take over at once', async () => {
    const { store, claim, stateFor } = await start();
    if (!store.abandon) return;
    await store.abandon(rival(claim));
    same(await stateFor(), 'running');
    await store.abandon(claim);
    await store.renew(claim);
    same(await stateFor(), 'abandoned');
    if (store.takeOver) same(await store.takeOver(rival(claim)), { state: 'claimed' });
  });

  test('a key can be forgotten, unless it is running', async () => {
    const { store, claim, stateFor } = await start();
    if (!store.forget) return;
    same(await store.forget(claim.key), 'running');
    await store.complete(claim, OUTCOME);
    same([await store.forget(claim.key), await store.forget(claim.key)], ['forgotten', 'absent']);
    same(await stateFor({ fingerprint: 'other' }), 'claimed');
  });

  test('every operation is safe to repeat', async () => {
    const { store, claim } = await start();
    same(await store.claim(claim), { state: 'claimed' });
    await store.complete(claim, OUTCOME);
    await store.complete(claim, Buffer.of(1));
    await store.release(claim);
    await store.renew(claim);
    same(await store.claim(claim), { state: 'done', outcome: OUTCOME });
  });

  test('another request under the same key conflicts, during the run and after', async () => {
    const { store, claim, stateFor } = await start();
    same(await stateFor({ fingerprint: 'other' }), 'conflict');
    await store.complete(claim, OUTCOME);
    same(await stateFor({ fingerprint: 'other' }), 'conflict');
  });

  test("a released key is free for any request, and its stale owner's writes change nothing", async () => {
    const { store, claim, stateFor } = await start();
    await store.release(claim);
    same(await stateFor({ fingerprint: 'other' }), 'claimed');
    await store.complete(claim, OUTCOME);
    await store.release(claim);
    same(await stateFor({ fingerprint: 'other' }), 'running');
  });

  test('a lapsed lease is abandoned, and only its owner can renew it', async () => {
    const { store, claim, stateFor } = await start({}, { leaseMs: 500 });
    await until('the lease to lapse', async () => {
      await store.renew(rival(claim));
      return (await stateFor()) !== 'running';
    });
    same(await stateFor(), 'abandoned');
    await store.renew(claim);
    same(await stateFor(), 'running');
  });

  test('an abandoned record passes to one new owner, and is abandoned again if that releases it', async () => {
    const { store, claim, stateFor } = await start({}, { leaseMs: 500 });
    if (!store.takeOver) return;
    const takeOver = async (other: Claim): Promise<string> => (await store.takeOver!(other)).state;
    same(await takeOver(rival(claim)), 'running');
    await until('the lease to lapse', async () => (await stateFor()) === 'abandoned');
    same(await takeOver(rival(claim, { fingerprint: 'other' })), 'conflict');
    const heirs = [rival(claim), rival(claim)];
    same(await Promise.all(heirs.map(takeOver)), ['claimed', 'running']);
    await store.complete(claim, OUTCOME);
    await store.release(claim);
    same([await stateFor(), await takeOver(heirs[0])], ['running', 'claimed']);
    await store.release(heirs[0]);
    await store.renew(heirs[0]);
    same(await stateFor(), 'abandoned');
  });

  test('a later call in a slot replaces the record, and shuts out the earlier call for good', async () => {
    const { store, claim, stateFor } = await start({ sequence: sequence(9) });
    const later = rival(claim, { sequence: sequence(10), fingerprint: 'other' });
    same(await store.claim(later), { state: 'claimed' });
    await store.complete(claim, OUTCOME);
    same([await stateFor(), (await store.claim(rival(later))).state], ['superseded', 'running']);
    await store.release(later);
    same([await stateFor(), (await store.claim(rival(later))).state], ['superseded', 'claimed']);
  });

  test("a slot's next call does not inherit the last one's outcome", async () => {
    const { store, claim } = await start({ sequence: sequence(1) });
    await store.complete(claim, OUTCOME);
    const later = rival(claim, { sequence: sequence(2) });
    await store.claim(later);
    await store.complete(later, undefined);
    same(await store.claim(rival(later)), { state: 'done', outcome: undefined });
  });

  test('a claim that names another store leaves no record', async () => {
    const { store, claim } = await start();
    const stray = claimOf({ storeId: 'e'.repeat(32) });
    match(claim.storeId!, /^[0-9a-f]{32}$/);
    same(await store.identity(), claim.storeId);
    same(await store.claim(stray), { state: 'other-store' });
    same(await store.claim(rival(stray, { storeId: undefined })), { state: 'claimed' });
  });

  test('a record expires after its lifetime, tombstone included', async () => {
    const kept = await start({ ttlMs: 1, tombstoneMs: 60_000 });
    const brief = await start({ ttlMs: 50 });
    for (const { store, claim } of [kept, brief]) await store.complete(claim, OUTCOME);
    await until('the record to expire', async () => (await brief.stateFor()) === 'claimed');
    same(await kept.stateFor(), 'done');
  });
}
