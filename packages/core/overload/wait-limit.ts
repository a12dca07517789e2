/** The share of its deadline that a call may wait: this much after a miss, and more for each deadline without one. */
const SHARE_AFTER_MISS = 0.4;
const SHARE_GROWTH = 0.03;
/** Calls may wait this many times the best latency, until that is seen to be too long. */
const BEST_FACTOR = 1.25;
/** The limit ends after this many deadlines with no refusal. */
const CALM_DEADLINES = 3;
/** A call that takes this many deadlines shows that the queue moves more slowly than was thought. */
const VERY_LATE = 1.5;
/** The limit ends after this many signs that it does not shorten the wait. See `countRelapse`. */
const MAX_RELAPSES = 8;

/**
 * How long calls may wait, from when a queue has made them miss their deadlines until the overload
 * is over. As TCP's window does, the limit drops at each miss, and otherwise grows by degrees.
 */
export class WaitLimit {
  private lastAdmittedAt: number;
  private missedAt: number;
  /** After a hang, a handler that takes 80% of the deadline would need ten deadlines to be given that again. */
  private leastShare: number;
  private firstAnswerAt = Infinity;
  private refusedAt: number;
  private slowedAt: number;
  private hasAnsweredSinceSlowed = false;
  private wasLastLate = true;
  private relapses = 0;
  private relapsedAt = -Infinity;

  /**
   * @param deadlineMs The deadline that was missed.
   * @param leastCallsPerMs The queue's rate until then. Refusals leave a real queue's rate as it is, but
   *   lower that of a handler which is only slow. Believing the lower rate would lead to yet more refusals.
   */
  constructor(
    readonly deadlineMs: number,
    private leastCallsPerMs: number,
    bestMs: number,
    readonly startedAt: number,
  ) {
    this.lastAdmittedAt = startedAt;
    this.leastShare = (BEST_FACTOR * bestMs) / deadlineMs;
    this.missedAt = startedAt;
    this.refusedAt = startedAt;
    this.slowedAt = startedAt;
  }

  /** When a call that the limit applies to was last let in. */
  get admittedAt(): number {
    return this.lastAdmittedAt;
  }

  /** The rate to go by, given the one that is measured now. */
  believedRate(callsPerMs: number): number {
    return Math.max(callsPerMs, this.leastCallsPerMs);
  }

  isOver(time: number): boolean {
    const isCalm = time - this.refusedAt > CALM_DEADLINES * this.deadlineMs;
    return isCalm || this.relapses >= MAX_RELAPSES;
  }

  shareAt(time: number): number {
    const growth = (SHARE_GROWTH * (time - this.missedAt)) / this.deadlineMs;
    return Math.max(SHARE_AFTER_MISS + growth, this.leastShare);
  }

  onAdmission(time: number): void {
    this.lastAdmittedAt = time;
  }

  onRefusal(time: number): void {
    this.refusedAt = time;
  }

  onAnswer(admittedAt: number, time: number): void {
    const latencyMs = time - admittedAt;
    const isLate = latencyMs >= this.deadlineMs;
    if (latencyMs <= this.shareAt(time) * this.deadlineMs) this.relapses = 0;
    else if (this.wasLastLate && !isLate) this.countRelapse(time);
    this.wasLastLate = isLate;
    this.hasAnsweredSinceSlowed = true;
    this.firstAnswerAt = Math.min(this.firstAnswerAt, time);
    if (isLate) this.onMiss(admittedAt, time);
    if (latencyMs >= VERY_LATE * this.deadlineMs) this.slowDown(admittedAt, time);
  }

  /** A call has stopped at its deadline, and might have been very late. A hang, with no answers at all, shows no rate. */
  onExpiry(admittedAt: number, time: number): void {
    this.onMiss(admittedAt, time);
    if (this.hasAnsweredSinceSlowed) this.slowDown(admittedAt, time);
  }

  private onMiss(admittedAt: number, time: number): void {
    this.missedAt = time;
    // This was no hang, since the queue was moving. A provider that started under load has a poor best.
    if (admittedAt > this.firstAnswerAt) this.leastShare = 0;
  }

  /**
   * Under the limit a real queue drains, and answers go from late to quick. A handler that takes from
   * 0.7 to 1.1 deadlines by nature goes back and forth between late and slow instead, and its misses
   * would keep the limit low for ever. One crossing counts in each deadline.
   */
  private countRelapse(time: number): void {
    if (time - this.relapsedAt <= this.deadlineMs) return;
    this.relapses++;
    this.relapsedAt = time;
  }

  /** Calls that were let in before the last slowdown cannot show that it was too little. */
  private slowDown(admittedAt: number, time: number): void {
    if (admittedAt <= this.slowedAt) return;
    this.leastCallsPerMs /= 2;
    this.hasAnsweredSinceSlowed = false;
    this.slowedAt = time;
  }
}
