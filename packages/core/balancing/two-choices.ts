import type { Random } from '../backoff.js';
import type { AttemptEnd, BalancedCall, Balancer, Provider } from './balancer.js';
import { type Score, Scoreboard } from './scoreboard.js';
import { drawByWeight, drawRival } from './weighted-draw.js';

/** Two providers' rates that are this far apart surely differ. A smaller gap may be chance. */
const CERTAIN_GAP = 0.3;
/**
 * A provider that has had no call for this long is probed, with this share of the calls that its
 * weight would give it. The first bounds the probes at high rates, and the second at low ones.
 */
const PROBE_AFTER_MS = 1000;
const PROBE_CHANCE = 0.15;

/** A provider that can tell its calls from its streams, which `load` counts together. */
export interface CountingProvider extends Provider {
  readonly calls?: number;
}

export interface Candidate {
  readonly provider: CountingProvider;
  readonly score: Score;
}

/**
 * What the load-aware balancers share. A first provider is drawn by weight, just as `'random'` draws
 * it, and keeps the call unless a second, its rival, is shown to be better.
 *
 * Load and latency alone cannot show that. A provider that has lost its database answers every call
 * at once with an error, and so is the quickest and the idlest of all. Errors are therefore weighed
 * first, and always against the other provider's, so those that the whole fleet gives change nothing:
 *
 * - Of the two, one that fails more loses.
 * - A rival that gives more errors of any kind, such as 401s, does not win. They do not make it lose
 *   either, since a 404 may well be the right answer.
 */
export abstract class TwoChoices implements Balancer {
  private readonly scoreboard = new Scoreboard();

  constructor(
    private readonly random: Random,
    protected readonly clock: () => number,
  ) {}

  pick<P extends Provider>(providers: readonly P[], call: BalancedCall): P {
    const index = drawByWeight(providers, this.random);
    const first = providers[index];
    const rival = drawRival(providers, index, this.random);
    const scores = this.scoreboard.of(call.pattern);
    const isLost = this.losesCall(
      { provider: first, score: scores.of(first) },
      { provider: rival, score: scores.of(rival) },
    );
    return isLost ? rival : first;
  }

  /** An attempt starts. Returns what is to be called once, at its first reply or its end. */
  observe(
    provider: Provider,
    call: BalancedCall,
    startedAt: number = this.clock(),
  ): (end: AttemptEnd) => void {
    const score = this.scoreboard.of(call.pattern).of(provider);
    score.recordStart(startedAt);
    return (end) => {
      const time = this.clock();
      score.recordEnd(end, time - startedAt, time);
    };
  }

  /** Decides between two providers that their errors do not tell apart. */
  protected abstract isBetter(rival: Candidate, first: Candidate): boolean;

  /** Only a call can show that a provider has healed, so now and then its past is to be left out. */
  protected isProbe({ score }: Candidate, time: number): boolean {
    return time - score.sentAt > PROBE_AFTER_MS && this.random() < PROBE_CHANCE;
  }

  /** A provider that hangs has given no errors lately, and must gain nothing by that. */
  private losesCall(first: Candidate, rival: Candidate): boolean {
    const failureGap = first.score.failureRate - rival.score.failureRate;
    const errorGap = first.score.errorRate - rival.score.errorRate;
    if (this.isSignificant(-failureGap) || this.isSignificant(-errorGap)) {
      if (rival.score.isBroken || !first.score.isSilent(this.clock())) return false;
    }
    if (this.isSignificant(failureGap) && !rival.score.isSilent(this.clock())) {
      return !this.isProbe(first, this.clock()) || isLessLoaded(rival, first);
    }
    return this.isBetter(rival, first);
  }

  /**
   * Whether one rate is to be taken as above another, this time. With a fixed threshold, a provider
   * that crossed it by bad luck would lose all of its calls, and with them the means to come back.
   */
  private isSignificant(gap: number): boolean {
    return gap > 0 && this.random() < (gap / CERTAIN_GAP) ** 2;
  }
}

/**
 * Whether the rival, with this call, would have no more for its weight than the first has without
 * it. So an idle fleet is shared by weight, and a light provider does not win just by being idle.
 */
export function isLessLoaded(rival: Candidate, first: Candidate): boolean {
  return (loadOf(rival) + 1) * first.provider.weight <= loadOf(first) * rival.provider.weight;
}

/**
 * A stream may be open for days at no cost, so it is left out. Until its first value it does count
 * for its own pattern, or a provider at which streams hang would go on getting them.
 */
function loadOf({ provider, score }: Candidate): number {
  return Math.max(provider.calls ?? provider.load, score.waiting);
}
