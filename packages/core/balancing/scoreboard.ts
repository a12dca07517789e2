import type { AttemptEnd, Provider } from './balancer.js';

/** Patterns beyond this many share one set of scores. */
const MAX_PATTERNS = 256;
/** A rate reflects about this many attempts, or fewer if they are far apart. */
const RATE_SAMPLES = 16;
/** What was seen this long before a new attempt's end keeps about a third of its weight. */
const DECAY_MS = 700;
/** An answer is overdue after this many times what its pattern usually takes. */
const OVERDUE_FACTOR = 4;
const BROKEN_RATE = 0.8;
/** Differences of latency below this are noise. */
export const FLOOR_MS = 1;

/**
 * How one pattern's attempts have gone at one provider, each up to its first reply. Time alone
 * changes nothing here: a provider that failed a minute ago, and has had no call since, still counts
 * as failing.
 */
export class Score {
  /** The attempts that have had no first reply. */
  waiting = 0;
  sentAt = -Infinity;
  /** The share of attempts that failed, from 0 to 1. */
  failureRate = 0;
  /** The share of attempts that got no answer: those that failed, and those that were declined. */
  errorRate = 0;
  /** It follows a rise at once, and a fall by degrees. 0 before the first attempt has ended. */
  private peakMs = 0;
  private endedAt = -Infinity;
  /** When the first attempt since the provider's last answer was sent; `Infinity` if none waits. */
  private silentSince = Infinity;

  constructor(private readonly pattern: PatternScores) {}

  /** Whether it gives next to nothing but errors. */
  get isBroken(): boolean {
    return this.errorRate > BROKEN_RATE;
  }

  /** What a call can expect, which is no less than the provider has now been silent for. */
  latencyMs(time: number): number {
    return Math.max(this.peakMs || this.pattern.usualMs, time - this.silentSince);
  }

  /** Whether the provider seems to hang. Its rates are then out of date. */
  isSilent(time: number): boolean {
    return this.pattern.isOverdue(time - this.silentSince);
  }

  recordStart(time: number): void {
    this.waiting++;
    this.sentAt = time;
    this.silentSince = Math.min(this.silentSince, time);
  }

  recordEnd(end: AttemptEnd, latencyMs: number, time: number): void {
    this.waiting--;
    if (end !== 'cancelled' || this.waiting === 0) this.silentSince = Infinity;
    // A caller that leaves before an answer usually comes shows nothing. One that leaves later, by its
    // deadline or because a hedge has won, has been failed.
    if (end === 'cancelled' && latencyMs <= this.pattern.usualMs + FLOOR_MS) return;
    if (end === 'answered') this.pattern.recordAnswer(latencyMs);

    // An error counts as taking no less than an answer does, since the work is still to be done.
    const chargedMs = end === 'answered' ? latencyMs : Math.max(latencyMs, this.pattern.usualMs);
    const erred = end === 'answered' ? 0 : 1;
    const failed = end === 'failed' || end === 'cancelled' ? 1 : 0;

    const weightByTime = 1 - Math.exp((this.endedAt - time) / DECAY_MS);
    const weight = Math.max(weightByTime, 1 / RATE_SAMPLES);
    this.endedAt = time;
    this.failureRate += weight * (failed - this.failureRate);
    this.errorRate += weight * (erred - this.errorRate);
    this.peakMs = Math.max(chargedMs, this.peakMs + weightByTime * (chargedMs - this.peakMs));
  }
}

/** One pattern's score at each provider. */
export class PatternScores {
  /** The average latency of its answers over the whole fleet, errors aside; 0 before the first. */
  usualMs = 0;
  private readonly scores = new WeakMap<Provider, Score>();

  of(provider: Provider): Score {
    let score = this.scores.get(provider);
    if (!score) {
      score = new Score(this);
      this.scores.set(provider, score);
    }
    return score;
  }

  isOverdue(waitedMs: number): boolean {
    return waitedMs > OVERDUE_FACTOR * (this.usualMs + FLOOR_MS);
  }

  recordAnswer(latencyMs: number): void {
    this.usualMs += (latencyMs - this.usualMs) / (this.usualMs ? RATE_SAMPLES : 1);
  }
}

/** Each pattern is scored apart, so that one that is slow or broken at a provider costs it no others. */
export class Scoreboard {
  private readonly patterns = new Map<string, PatternScores>();
  private readonly others = new PatternScores();

  of(pattern: string): PatternScores {
    let scores = this.patterns.get(pattern);
    if (!scores && this.patterns.size < MAX_PATTERNS) {
      scores = new PatternScores();
      this.patterns.set(pattern, scores);
    }
    return scores ?? this.others;
  }
}
