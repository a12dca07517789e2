import { RedisRegistry } from '../redis/index.js';
import { asUsage, UsageError, type Values } from './command.js';

export const REGISTRY_FLAGS = {
  redis: { type: 'string' },
  cluster: { type: 'boolean' },
  prefix: { type: 'string' },
} as const;

export const REGISTRY_HELP = `  --redis <url>            The registry. Default: $REDIS_URL
  --cluster                That Redis is a node of a Redis Cluster
  --prefix <text>          The registry's key prefix. Default: nestwire`;

export interface OpenRegistry {
  readonly registry: RedisRegistry;
  close(): void;
}

/** Connects to the registry, or throws. A command has no time to wait for reconnects. */
export async function openRegistry(flags: Values<typeof REGISTRY_FLAGS>): Promise<OpenRegistry> {
  const given = flags.redis ?? process.env.REDIS_URL;
  if (!given) throw new UsageError('Name the registry with --redis <url>, or set REDIS_URL.');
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
  redis.on('error', (error: Error) => (cause ??= error));
  await redis.connect().catch((error: Error) => {
    redis.disconnect();
    const { message, code } = (cause ?? error) as NodeJS.ErrnoException;
    throw new Error(`Cannot reach Redis: ${message || code}`);
  });
  return { registry, close: () => redis.disconnect() };
}
