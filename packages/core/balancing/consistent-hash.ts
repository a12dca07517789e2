import { crc32 } from 'node:zlib';
import type { BalancedCall, Provider } from './balancer.js';
import { LeastLoaded } from './least-loaded.js';

/**
 * Sends a key to the same provider from every client, by rendezvous hashing: when a provider
 * comes or goes, only its own keys move. A call with no key goes by load. Clients of different
 * releases must agree, so the scores must never change.
 */
export class ConsistentHash extends LeastLoaded {
  private readonly seeds = new WeakMap<Provider, number>();

  override pick<P extends Provider>(providers: readonly P[], call: BalancedCall): P {
    if (call.hashKey === undefined) return super.pick(providers, call);
    const key = scramble(crc32(call.hashKey));
    let bestScore = -Infinity;
    let picked = providers[0];
    for (const provider of providers) {
      let seed = this.seeds.get(provider);
      if (seed === undefined) {
        seed = crc32(provider.address);
        this.seeds.set(provider, seed);
      }
      const score = Math.log((scramble(key ^ seed) + 0.5) / 2 ** 32) / provider.weight;
      if (score > bestScore) {
        bestScore = score;
        picked = provider;
      }
    }
    return picked;
  }
}

/** MurmurHash3's finaliser: each input bit flips about half of the output bits. */
function scramble(value: number): number {
  const once = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35);
  return (twice ^ (twice >>> 16)) >>> 0;
}
