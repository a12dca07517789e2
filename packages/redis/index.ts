// The `nestwire/redis` entry point.
export { LeasedSnowflake, type SnowflakeLeaseOptions } from './leased-snowflake.js';
export {
  RedisIdempotencyStore,
  type RedisIdempotencyStoreOptions,
} from './redis-idempotency-store.js';
export { RedisPermissionVersion } from './redis-permission-version.js';
export { RedisRegistry, type RedisRegistryOptions } from './redis-registry.js';
export { RedisSessionStore } from './redis-session-store.js';
export type { RedisOptions } from './scripts.js';
