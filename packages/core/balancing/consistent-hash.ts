import { crc32 } from 'node:zlib';
import type { Balancer, Provider } from './balancer.js';

/**
 * Sends a key to the same provider from every client, by rendezvous hashing: when a provider
 * comes or goes, only its own keys move. Calls with no key go to `fallback`. Clients of different
 * releases must agree, so the scores must never change.
 */
export function consistentHash(fallback: Balancer): Balancer {
  const seeds = new WeakMap<Provider, number>();
  return {
    pick(providers, call) {
      if (call.hashKey === undefined) return fallback.pick(providers, call);
      const key = scramble(crc32(call.hashKey));
      let bestScore = -Infinity;
      let picked = providers[0];
      for (const provider of providers) {
        let seed = seeds.get(provider);
        if (seed === undefined) {
          seed = crc32(provider.address);
          seeds.set(provider, seed);
        }
        const score = Math.log((scramble(key ^ seed) + 0.5) / 2 ** 32) / provider.weight;
        if (score > bestScore) {
          bestScore = score;
          picked = provider;
        }
      }
      return picked;
    },
  };
}

/** MurmurHash3's finaliser: each input bit flips about half of the output bits. */
function scramble(value: number): number {
  const once = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35);
  return (twice ^ (twice >>> 16)) >>> 0;
}
