import { randomUUID } from 'node:crypto';
import type { PermissionVersion } from '../auth/index.js';
import { resolveOptions } from '../core/index.js';
import {
  REDIS_SCHEMA,
  type RedisClient,
  type RedisOptions,
  Script,
  ScriptRunner,
} from './scripts.js';

const READ = new Script(`return redis.call('GET', KEYS[1]) or ''`);
const WRITE = new Script(`redis.call('SET', KEYS[1], ARGV[1])`);

/**
 * Carries `PermissionCache.invalidate()` to every service on the same Redis and prefix. Invalidating
 * writes a new random token to Redis, and a service that reads another token than before drops its cache.
 *
 * @example
 * ```ts
 * WireAuthModule.forRoot({
 *   secret: process.env.JWT_SECRET,
 *   permissions: {
 *     resolve: (role) => roles.permissionsOf(role),
 *     version: new RedisPermissionVersion(redis),
 *   },
 * });
 * ```
 */
export class RedisPermissionVersion implements PermissionVersion {
  private readonly key: string;
  private readonly scripts: ScriptRunner;

  constructor(redis: RedisClient, options?: RedisOptions) {
    const { prefix, timeoutMs } = resolveOptions('RedisPermissionVersion', options, REDIS_SCHEMA);
    this.key = `${prefix}:permission-version`;
    this.scripts = new ScriptRunner(redis, timeoutMs);
  }

  async read(): Promise<string> {
    return String(await this.scripts.run<Buffer>(READ, [this.key], []));
  }

  async change(): Promise<void> {
    await this.scripts.run(WRITE, [this.key], [`1 ${randomUUID()}`]);
  }
}
