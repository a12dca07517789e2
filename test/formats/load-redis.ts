import type { Redis } from 'ioredis';

/** Loads a fixture, in which outcomes are in hex, and expiry times are moved to the year 2100. */
export async function loadRedis(redis: Redis, { hashes, sortedSets, strings = {} }: any) {
  for (const [key, fields] of Object.entries<any>(hashes)) {
    await redis.hset(
      key,
      fields.outcome ? { ...fields, outcome: Buffer.from(fields.outcome, 'hex') } : fields,
    );
  }
  for (const [key, members] of Object.entries<any>(sortedSets)) {
    for (const [member, score] of Object.entries<number>(members))
      await redis.zadd(key, score, member);
  }
  for (const [key, value] of Object.entries<string>(strings)) await redis.set(key, value);
}
