import { RedisIdempotencyStore } from 'nestwire/redis';
import { expect, onTestFinished, test, vi } from 'vitest';
import { claimOf, rival } from '../contracts/store.contract.js';
import { freePort } from '../support/ports.js';
import { RedisServer } from '../support/redis-server.js';
import { errorOf, until } from '../support/waiting.js';

const SEQUENCE = '1'.padStart(16, '0');

async function start(lines: string[] = [], options = {}) {
  const redis = await RedisServer.start(lines);
  onTestFinished(() => redis.close());
  if (lines.length > 0) {
    await redis.admin.call('CLUSTER', 'ADDSLOTSRANGE', 0, 16383);
    await until(async () => String(await redis.admin.call('CLUSTER', 'INFO')).includes('state:ok'));
  }
  const store = new RedisIdempotencyStore(redis.connect(options));
  const storeId = await store.identity();
  const claims = (count: number) =>
    Array.from({ length: count }, () => claimOf({ storeId, sequence: SEQUENCE }));
  const scriptRuns = async () =>
    Number(/evalsha:calls=(\d+)/.exec(await redis.admin.info('commandstats'))![1]);
  return { redis, store, claims, scriptRuns };
}

test.each([{}, { stringNumbers: true }])(
  'with %o, claims and completions made together share script runs, and each has its own result',
  async (options) => {
    const { store, claims, scriptRuns } = await start([], options);
    const all = claims(64);
    const before = await scriptRuns();
    await Promise.all(all.map((claim) => store.claim(claim)));
    await Promise.all(
      all.map((claim, index) => store.complete(claim, index % 2 ? Buffer.of(index) : undefined)),
    );
    expect((await scriptRuns()) - before).toBe(4);
    expect(await Promise.all(all.map((claim) => store.claim(rival(claim))))).toEqual(
      all.map((_, index) => ({ state: 'done', outcome: index % 2 ? Buffer.of(index) : undefined })),
    );
  },
);

test('a lone claim waits for no timer', async () => {
  const { store, claims } = await start();
  vi.useFakeTimers({ toFake: ['setTimeout', 'setInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  expect(await store.claim(claims(1)[0])).toEqual({ state: 'claimed' });
});

test('a record that cannot be read fails its own claim, and no other of the batch', async () => {
  const { redis, store, claims } = await start();
  const [later, mistyped, sound] = claims(3);
  await Promise.all([store.claim(later), store.claim(mistyped)]);
  await redis.admin.hset((await redis.admin.keys(`*${later.key}`))[0], 'v', '2');
  await redis.admin.set((await redis.admin.keys(`*${mistyped.key}`))[0], 'text');
  expect(
    await Promise.all([
      errorOf(store.claim(later)),
      errorOf(store.claim(mistyped)),
      store.claim(sound),
    ]),
  ).toMatchObject([
    { message: expect.stringContaining('later release') },
    { message: expect.stringContaining('WRONGTYPE') },
    { state: 'claimed' },
  ]);
  await Promise.all([store.complete(mistyped, undefined), store.complete(sound, Buffer.of(1))]);
  expect(await store.claim(rival(sound))).toMatchObject({ state: 'done' });
});

test('out of memory, a whole batch of claims is refused and a whole batch of completions lands', async () => {
  const { redis, store, claims } = await start();
  const running = claims(10);
  await Promise.all(running.map((claim) => store.claim(claim)));
  await redis.admin.config('SET', 'maxmemory', '1');
  const [refused] = await Promise.all([
    Promise.all(claims(10).map((claim) => store.claim(claim))),
    ...running.map((claim) => store.complete(claim, Buffer.of(1))),
  ]);
  expect(refused).toEqual(Array(10).fill({ state: 'full' }));
  for (const claim of running)
    expect(await store.claim(rival(claim))).toMatchObject({ state: 'done' });
});

test('every completed record lives for its lifetime, though its lease had lapsed', async () => {
  const { redis, store, claims } = await start();
  const all = claims(3);
  await Promise.all(all.map((claim) => store.claim(claim)));
  const keys = await redis.admin.keys('*:call:*');
  for (const key of keys)
    await redis.admin.multi().hset(key, 'lease', 0).pexpire(key, 20_000).exec();
  await Promise.all(all.map((claim) => store.complete(claim, undefined)));
  for (const key of keys) expect(await redis.admin.pttl(key)).toBeGreaterThan(50_000);
});

test('a plain client of an endpoint that refuses scripts across slots batches by slot', async () => {
  const { store, claims, scriptRuns } = await start([
    'cluster-enabled yes',
    `cluster-port ${await freePort()}`,
  ]);
  const before = await scriptRuns();
  const results = await Promise.all(claims(200).map((claim) => store.claim(claim)));
  expect(results).toEqual(Array(200).fill({ state: 'claimed' }));
  expect((await scriptRuns()) - before).toBeLessThanOrEqual(32);
});
