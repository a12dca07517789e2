import { MemoryIdempotencyStore } from 'nestwire';
import { RedisIdempotencyStore } from 'nestwire/redis';
import { fromPg, KeyTable } from 'nestwire/sql';
import { afterAll, expect, test } from 'vitest';
import { startPostgres } from '../support/databases.js';
import { RedisServer } from '../support/redis-server.js';
import { repeat } from '../support/waiting.js';
import { draw, play, SCHEMA } from './key-model.js';

const FIRST_SEED = Number(process.env.SEED ?? 1);
const SCENARIOS = Number(process.env.SCENARIOS ?? 400);

const [postgres, redis] = await Promise.all([startPostgres(), RedisServer.start()]);
afterAll(() => Promise.all([postgres.close(), redis.close()]));
const { pool } = postgres;
const keyTable = new KeyTable({ dialect: 'postgres' });
await pool.query(`${SCHEMA}; ${keyTable.schema}`);

async function violations(firstSeed: number, count: number, keepers: Record<string, object>) {
  const found: string[] = [];
  await repeat(count, 16, async (index) => {
    const scenario = draw(firstSeed + index, Object.keys(keepers));
    found.push(...(await play(scenario, pool, keepers[scenario.keeper])));
  });
  return found;
}

test('whatever the pipeline and the fault, every answer agrees with the database', async () => {
  const keepers = {
    memory: { idempotencyStore: new MemoryIdempotencyStore() },
    Redis: { idempotencyStore: new RedisIdempotencyStore(redis.connect()) },
    table: { keyTable },
    transactional: { database: fromPg(pool) },
  };
  expect(await violations(FIRST_SEED, SCENARIOS, keepers)).toEqual([]);
}, 600_000);

test('the model catches a store that frees a key whose outcome is unknown', async () => {
  const idempotencyStore = new MemoryIdempotencyStore();
  idempotencyStore.abandon = (claim) => {
    idempotencyStore.complete(claim, undefined);
    idempotencyStore.forget(claim.key);
  };
  const found = await violations(-100, 100, { careless: { idempotencyStore } });
  expect(found).toContainEqual(expect.stringContaining('more than one effect'));
});
