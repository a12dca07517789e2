import { randomUUID } from 'node:crypto';
import type { Cluster, Redis } from 'ioredis';
import {
  LeasedSnowflake,
  RedisIdempotencyStore,
  RedisPermissionVersion,
  RedisRegistry,
  RedisSessionStore,
} from 'nestwire/redis';
import { expect } from 'vitest';
import { instanceOf, watch } from '../contracts/registry.contract.js';
import { claimOf, rival } from '../contracts/store.contract.js';
import type { RedisServer } from '../support/redis-server.js';
import { errorOf, until } from '../support/waiting.js';

type Client = Redis | Cluster;

/** Every value that `takeEveryPath` stores contains this. */
export const SECRET = 'hunter2';

/** Runs each script and command of each Redis class, starting with an empty script cache. */
export async function takeEveryPath(redis: Client, nodes: RedisServer[]) {
  for (const { admin } of nodes) await admin.script('FLUSH');
  await useIdempotencyStore(redis);
  await useSessionStore(redis, nodes);
  await useRegistry(redis, nodes);

  const version = new RedisPermissionVersion(redis);
  const before = await version.read();
  await version.change();
  expect(await version.read()).not.toBe(before);

  const ids = await LeasedSnowflake.acquire(redis);
  expect(ids.next()).toBeGreaterThan(0n);
  await ids.release();
}

async function useIdempotencyStore(redis: Client) {
  const store = new RedisIdempotencyStore(redis, { leaseMs: 60_000 });
  expect(await store.warnings()).toEqual([]);
  const storeId = await store.identity();
  const claim = async (fields: object = {}) => {
    const made = claimOf({ storeId, fingerprint: `${SECRET} fingerprint`, ...fields });
    expect(await store.claim(made)).toEqual({ state: 'claimed' });
    return made;
  };

  // Two at once make a batch.
  const outcome = Buffer.from(`${SECRET} reply`);
  const [kept, lost] = await Promise.all([claim(), claim({ legacyFingerprint: SECRET })]);
  await store.renew(kept);
  expect(await store.claim(rival(kept))).toEqual({ state: 'running' });
  await Promise.all([store.complete(kept, outcome), store.complete(lost, undefined)]);
  expect(await store.claim(rival(kept))).toEqual({ state: 'done', outcome });
  expect(String(outcome)).toBe(`${SECRET} reply`);
  expect(await store.forget(kept.key)).toBe('forgotten');

  await store.release(await claim());
  await store.release(await claim({ sequence: '1'.padStart(16, '0') }));

  const abandoned = await claim();
  await store.abandon(abandoned);
  const heir = rival(abandoned);
  expect(await store.takeOver(heir)).toEqual({ state: 'claimed' });
  await store.release(heir);
  expect(await store.claim(rival(abandoned))).toEqual({ state: 'abandoned' });
}

async function useSessionStore(redis: Client, nodes: RedisServer[]) {
  const store = new RedisSessionStore(redis);
  const claims = JSON.stringify({ email: `${SECRET}@example.com`, name: 'Zoë' });
  const hash = (number: number) => `${SECRET}-hash-${number}`;
  const session = { sub: `${SECRET}-${randomUUID()}`, id: 'one' };
  await store.create({ ...session, ttlMs: 60_000, refreshHash: hash(1), claims });
  expect(await store.touch(session)).toBe(true);
  expect(await store.rotate(session, hash(1), hash(2))).toBe(claims);

  const salt = `${SECRET}-salt`;
  const rotation = { presentedHash: hash(2), nextHash: hash(3), salt, reuseMs: 60_000 };
  expect(await store.rotateReusably(session, rotation)).toEqual({ claims, salt });
  const repeated = { ...rotation, nextHash: hash(4), salt: `${SECRET}-other` };
  expect(await store.rotateReusably(session, repeated)).toEqual({ claims, salt });

  // Redis is frozen, so this rotation times out. It lands after the thaw, and is then undone.
  const impatient = new RedisSessionStore(redis, { timeoutMs: 1 });
  const cachedScripts = async () => {
    const reports = await Promise.all(nodes.map(({ admin }) => admin.info('memory')));
    return reports.map((report) => /number_of_cached_scripts:\d+/.exec(report)![0]).join();
  };
  const before = await cachedScripts();
  for (const { child } of nodes) child.kill('SIGSTOP');
  await errorOf(impatient.rotate(session, hash(3), hash(5))).finally(() => {
    for (const { child } of nodes) child.kill('SIGCONT');
  });
  await until(async () => (await cachedScripts()) !== before);
  expect(await store.rotate(session, hash(3), hash(6))).toBe(claims);

  await store.end(session);
  await store.endAll(session.sub);
  expect(await store.touch(session)).toBe(false);
}

async function useRegistry(redis: Client, nodes: RedisServer[]) {
  const registry = new RedisRegistry(redis, { ttlMs: 60_000 });
  const name = randomUUID();
  const { sees, onError, handle } = watch(registry, name);
  await until(async () => {
    const channels = await Promise.all(nodes.map(({ admin }) => admin.pubsub('CHANNELS')));
    return channels.flat().includes(`nestwire:service:${name}`);
  });
  const registration = registry.register(instanceOf(name, 1), onError);
  await sees(1);
  expect((await registry.list()).map((instance) => instance.name)).toEqual([name]);
  await registration.close();
  await sees(0);
  await handle.close();
  expect(onError).not.toHaveBeenCalled();
}
