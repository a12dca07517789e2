import { NacosRegistry } from '../nacos/index.js';
import { RedisRegistry } from '../redis/index.js';
import type { Registry, ServiceInstance } from '../transport/index.js';
import { asUsage, UsageError, type Values } from './command.js';

export const REGISTRY_FLAGS = {
  redis: { type: 'string' },
  cluster: { type: 'boolean' },
  prefix: { type: 'string' },
  nacos: { type: 'string' },
} as const;

export const REGISTRY_HELP = `  --redis <url>            A Redis registry. Default: $REDIS_URL
  --cluster                That Redis is a node of a Redis Cluster
  --prefix <text>          The registry's key prefix. Default: nestwire
  --nacos <url>            A Nacos registry. Default: $NACOS_URL, if there is no Redis`;

export interface OpenRegistry {
  readonly registry: Registry;
  list(name: string | undefined): Promise<ServiceInstance[]>;
  close(): void;
}

type RegistryFlags = Values<typeof REGISTRY_FLAGS>;

/** Connects to the registry, or throws. `name` is the service that will be looked up, if there is one. */
export async function openRegistry(flags: RegistryFlags, name?: string): Promise<OpenRegistry> {
  if (flags.nacos !== undefined && (flags.redis ?? flags.cluster ?? flags.prefix) !== undefined)
    throw new UsageError('--nacos does not go with --redis, --cluster or --prefix.');
  const redis = flags.redis ?? (flags.nacos === undefined ? process.env.REDIS_URL : undefined);
  const nacos = flags.nacos ?? process.env.NACOS_URL;
  if (redis) return openRedis(redis, flags);
  if (nacos) return openNacos(nacos, name);
  throw new UsageError(
    'Name the registry with --redis <url> or --nacos <url>, or set REDIS_URL or NACOS_URL.',
  );
}

async function openNacos(url: string, name: string | undefined): Promise<OpenRegistry> {
  if (name === undefined)
    throw new UsageError("Name the service. Nacos's client API has no list of services.");
  const registry = asUsage(() => new NacosRegistry(url));
  // Read now, so that if Nacos is down the user sees why, and not just that no provider was found.
  const instances = await registry.list(name);
  return { registry, list: () => Promise.resolve(instances), close: () => undefined };
}

/**
 * Connects once, with short timeouts. By default ioredis would keep reconnecting, and the command
 * would hang.
 */
async function openRedis(given: string, flags: RegistryFlags): Promise<OpenRegistry> {
  const url = given.includes('://') ? given : `redis://${given}`;
  if (!/^rediss?:/.test(url) || !URL.canParse(url))
    throw new UsageError('--redis must be a redis:// or rediss:// URL.');
  const { Cluster, Redis } = await import('ioredis').catch(() => {
    throw new UsageError('Reading the registry needs the package "ioredis". Install it.');
  });
  const limits = { connectTimeout: 2000, commandTimeout: 2000, disconnectTimeout: 100 };
  const { username, password, protocol } = new URL(url);
  const redis = flags.cluster
    ? new Cluster([url], {
        lazyConnect: true,
        clusterRetryStrategy: () => null,
        redisOptions: {
          ...limits,
          username: decodeURIComponent(username),
          password: decodeURIComponent(password),
          tls: protocol === 'rediss:' ? {} : undefined,
        },
      })
    : new Redis(url, { ...limits, lazyConnect: true, retryStrategy: () => null });
  const registry = asUsage(() => new RedisRegistry(redis, { prefix: flags.prefix }));
  let cause: Error | undefined;
  // `connect` rejects only with "Connection is closed". The reason comes in the first error event.
  redis.on('error', (error: Error) => {
    cause ??= error;
  });
  await redis.connect().catch((error: Error) => {
    redis.disconnect();
    const { message, code } = (cause ?? error) as NodeJS.ErrnoException;
    throw new Error(`Cannot reach Redis: ${message || code}`);
  });
  return { registry, list: (name) => registry.list(name), close: () => redis.disconnect() };
}
