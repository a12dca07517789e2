import { now } from '../alarm-clock.js';
import type { Random } from '../backoff.js';
import { implementing, OptionError } from '../options.js';
import type { Balancer } from './balancer.js';
import { ConsistentHash } from './consistent-hash.js';
import { LeastLatency } from './least-latency.js';
import { LeastLoaded } from './least-loaded.js';
import { roundRobin } from './round-robin.js';
import { drawByWeight } from './weighted-draw.js';

/** The built-in balancers. All of them honour weights. */
export type BalancerName =
  'least-loaded' | 'round-robin' | 'random' | 'consistent-hash' | 'least-latency';

export const BALANCERS: Record<BalancerName, (random: Random, clock?: () => number) => Balancer> = {
  'least-loaded': (random, clock = now) => new LeastLoaded(random, clock),
  'round-robin': roundRobin,
  random: (random) => ({ pick: (providers) => providers[drawByWeight(providers, random)] }),
  'consistent-hash': (random, clock = now) => new ConsistentHash(random, clock),
  'least-latency': (random, clock = now) => new LeastLatency(random, clock),
};

export function readBalancer(value: unknown = 'least-loaded'): Balancer {
  if (typeof value !== 'string') return implementing<Balancer>('Balancer', 'pick')(value);
  if (Object.hasOwn(BALANCERS, value)) return BALANCERS[value as BalancerName](Math.random);
  throw new OptionError(`must be a Balancer or one of: ${Object.keys(BALANCERS).join(', ')}`);
}
