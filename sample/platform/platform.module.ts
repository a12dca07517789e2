import { type DynamicModule, Logger, Module, type OnApplicationShutdown } from '@nestjs/common';
import { Redis } from 'ioredis';
import { WireAuthModule } from 'nestwire/auth';
import { NacosRegistry } from 'nestwire/nacos';
import {
  RedisIdempotencyStore,
  RedisPermissionVersion,
  RedisRegistry,
  RedisSessionStore,
} from 'nestwire/redis';
import { Database } from './database.js';
import { settings } from './settings.js';
import { SqlPermissions } from './sql-permissions.js';
import { SqlSessionStore } from './sql-session-store.js';

const { redisUrl, nacosUrl, redisPrefix: prefix, data } = settings;
const redis = redisUrl
  ? new Redis(redisUrl).on('error', (error) => Logger.warn(error.message, 'Redis'))
  : undefined;

/**
 * Without `NACOS_URL` or `REDIS_URL` there is no registry, and the gateway is given fixed
 * addresses. Without `REDIS_URL` the store is undefined too, and each provider uses nestwire's own,
 * in memory.
 */
export const registry = nacosUrl
  ? new NacosRegistry(nacosUrl)
  : redis && new RedisRegistry(redis, { prefix });
export const idempotencyStore =
  redis && new RedisIdempotencyStore(redis, { prefix, leaseMs: 3000 });

/** What every process of the shop has: the database, and the guard on all routes and handlers. */
@Module({})
export class PlatformModule implements OnApplicationShutdown {
  /** Only the sign-in service is given the private key. */
  static forRoot(privateKey?: string): DynamicModule {
    const database = new Database(data.databasePath);
    const permissions = new SqlPermissions(database);
    const auth = WireAuthModule.forRoot({
      publicKey: data.read('public.pem'),
      privateKey,
      issuer: 'shop-identity',
      audience: 'shop',
      refreshReuseMs: 10_000,
      sessions: redis ? new RedisSessionStore(redis, { prefix }) : new SqlSessionStore(database),
      permissions: {
        resolve: (role) => permissions.ofRole(role),
        version: redis ? new RedisPermissionVersion(redis, { prefix }) : permissions,
      },
    });
    return {
      module: PlatformModule,
      global: true,
      imports: [auth],
      providers: [{ provide: Database, useValue: database }],
      exports: [Database],
    };
  }

  onApplicationShutdown(): void {
    redis?.disconnect();
  }
}
