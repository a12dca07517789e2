import type { Random } from '../backoff.js';
import type { AttemptEnd, BalancedCall, ObservingBalancer, Provider } from './balancer.js';
import { drawByWeight, drawRival } from './weighted-draw.js';

/**
 * With no new answers, an estimate falls to about a third in this long. So a provider that was once
 * slow, and has had no calls since, is tried again.
 */
const DECAY_MS = 1500;
/** Differences below this are noise. */
const FLOOR_MS = 1;
/** A rival wins only if it is this much better, so that a fleet of equals is shared by weight. */
const MARGIN = 1.5;
/** A failure counts as a call that took this many times what its pattern usually costs. */
const FAILURE_FACTOR = 30;
/** Patterns beyond this many share one set of statistics. */
const MAX_PATTERNS = 256;

/** One provider's latency for one pattern. It follows a rise at once, and a fall by degrees. */
class PeakEwma {
  /** The attempts that have had no first reply. */
  pending = 0;
  private peakMs: number | undefined;
  private updatedAt = 0;

  /** Undefined before the first answer. */
  read(time: number): number | undefined {
    return this.peakMs && this.peakMs * this.keptAt(time);
  }

  add(latencyMs: number, time: number): void {
    const kept = this.keptAt(time);
    this.peakMs = Math.max(latencyMs, (this.peakMs ?? 0) * kept + latencyMs * (1 - kept));
    this.updatedAt = time;
  }

  private keptAt(time: number): number {
    return Math.exp((this.updatedAt - time) / DECAY_MS);
  }
}

class PatternStats {
  /** The average latency of its answers over the whole fleet; 0 before the first. */
  usualMs = 0;
  pending = 0;
  private readonly providers = new WeakMap<Provider, PeakEwma>();

  of(provider: Provider): PeakEwma {
    let ewma = this.providers.get(provider);
    if (!ewma) {
      ewma = new PeakEwma();
      this.providers.set(provider, ewma);
    }
    return ewma;
  }
}

/**
 * The cheaper of two random providers, where the cost is Finagle's: the peak EWMA of the latency, times
 * the calls that are waiting. Each pattern is measured apart, and only up to its first reply, so neither a
 * slow pattern nor a long stream counts against a provider.
 */
export class LeastLatency implements ObservingBalancer {
  private readonly patterns = new Map<string, PatternStats>();
  private readonly others = new PatternStats();
  private fleetSize = 1;

  constructor(
    private readonly random: Random,
    private readonly clock: () => number,
  ) {}

  pick<P extends Provider>(providers: readonly P[], call: BalancedCall): P {
    const index = drawByWeight(providers, this.random);
    const first = providers[index];
    const rival = drawRival(providers, index, this.random);
    const stats = this.statsOf(call);
    const time = this.clock();
    const meanWeight = (first.weight + rival.weight) / 2;
    const costOf = (provider: Provider): number => {
      const ewma = stats.of(provider);
      return (
        ((ewma.read(time) ?? stats.usualMs) + FLOOR_MS) *
        (1 + (ewma.pending * meanWeight) / provider.weight)
      );
    };
    this.fleetSize = providers.length;
    return costOf(rival) * MARGIN < costOf(first) ? rival : first;
  }

  observe(provider: Provider, call: BalancedCall): (end: AttemptEnd) => void {
    const stats = this.statsOf(call);
    const ewma = stats.of(provider);
    const startedAt = this.clock();
    ewma.pending++;
    stats.pending++;
    return (end) => {
      const time = this.clock();
      const latencyMs = time - startedAt;
      ewma.pending--;
      stats.pending--;
      if (end === 'answered')
        stats.usualMs += (latencyMs - stats.usualMs) / (stats.usualMs ? 16 : 1);
      // A provider that fails every call at once would look quick and idle, and so attract more. A
      // failure is therefore charged a multiple of a healthy provider's cost, its waiting calls
      // included.
      const usualCost = (stats.usualMs + FLOOR_MS) * (1 + stats.pending / this.fleetSize);
      if (end === 'failed') ewma.add(Math.max(latencyMs, FAILURE_FACTOR * usualCost), time);
      else if (end === 'answered' || latencyMs > stats.usualMs) ewma.add(latencyMs, time);
    };
  }

  private statsOf({ pattern }: BalancedCall): PatternStats {
    let stats = this.patterns.get(pattern);
    if (!stats && this.patterns.size < MAX_PATTERNS) {
      stats = new PatternStats();
      this.patterns.set(pattern, stats);
    }
    return stats ?? this.others;
  }
}
