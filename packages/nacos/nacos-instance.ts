// A provider as a Nacos instance. Its address and weight are Nacos's own fields, and the rest is metadata.
import { isServiceInstance, MAX_INSTANCES, type ServiceInstance } from '../core/index.js';
import type { Query } from './nacos-server.js';

const FORMAT_KEY = 'nestwire.format';
const FORMAT = '1';
/**
 * When heartbeats stop, Nacos first marks an instance as unhealthy, and later deletes it. Seeing the first
 * step is how a consumer tells that from a deregistration. Nacos checks only every 5 s, so the two steps
 * are kept at least this far apart, or one check could take both.
 */
const MIN_UNHEALTHY_MS = 10_000;

/** What tells one instance of a service from the others. */
export function identityOf({ host, port }: ServiceInstance): Query {
  return { ip: host, port: String(port), clusterName: 'DEFAULT', ephemeral: 'true' };
}

export function registrationOf(instance: ServiceInstance, ttlMs: number): Query {
  const { group, version, weight } = instance;
  const metadata = {
    [FORMAT_KEY]: FORMAT,
    ...(group && { group }),
    ...(version && { version }),
    'preserved.heart.beat.interval': String(Math.floor(ttlMs / 3)),
    'preserved.heart.beat.timeout': String(ttlMs),
    'preserved.ip.delete.timeout': String(ttlMs + Math.max(ttlMs, MIN_UNHEALTHY_MS)),
  };
  return { ...identityOf(instance), weight: String(weight), metadata: JSON.stringify(metadata) };
}

export function readInstances(name: string, listed: readonly unknown[]): ServiceInstance[] {
  return listed.flatMap((each) => readInstance(name, each)).slice(0, MAX_INSTANCES);
}

export function isUnhealthy(listed: unknown): boolean {
  return (listed as { healthy?: unknown } | null)?.healthy === false;
}

/** Gives nothing for an instance that must get no calls, or that cannot be read. */
export function readInstance(name: string, listed: unknown): ServiceInstance[] {
  const { ip: host, port, weight, enabled, metadata } = { ...(listed as Record<string, unknown>) };
  const {
    group = '',
    version = '',
    [FORMAT_KEY]: format = FORMAT,
  } = { ...(metadata as Record<string, unknown>) };
  const instance = { name, group, version, host, port, weight };
  const isWanted = !isUnhealthy(listed) && enabled !== false && format === FORMAT;
  return isWanted && isServiceInstance(instance) ? [instance] : [];
}
