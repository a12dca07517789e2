import { FLOOR_MS } from './scoreboard.js';
import { type Candidate, isLessLoaded, TwoChoices } from './two-choices.js';

/** A rival wins only if it is this much better, so that a fleet of equals is shared by weight. */
const MARGIN = 1.5;

/**
 * The cheaper of two random providers, where the cost is Finagle's: the peak EWMA of the latency, times
 * the calls that are waiting. Each pattern is measured apart, and only up to its first reply, so neither a
 * slow pattern nor a long stream counts against a provider.
 */
export class LeastLatency extends TwoChoices {
  protected isBetter(rival: Candidate, first: Candidate): boolean {
    const time = this.clock();
    if (this.isProbe(first, time)) return isLessLoaded(rival, first);
    const meanWeight = (first.provider.weight + rival.provider.weight) / 2;
    return costOf(rival, meanWeight, time) * MARGIN < costOf(first, meanWeight, time);
  }
}

function costOf({ provider, score }: Candidate, meanWeight: number, time: number): number {
  return (score.latencyMs(time) + FLOOR_MS) * (1 + (score.waiting * meanWeight) / provider.weight);
}
