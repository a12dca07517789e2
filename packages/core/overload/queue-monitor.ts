import { CallQueue, type QueueEntry } from './call-queue.js';
import { LatencyForecast } from './latency-forecast.js';
import { WaitLimit } from './wait-limit.js';

/** A long queue is late if this many of its calls are overdue, or this many have lately expired in it. */
const LEAST_OVERDUE = 4;
const LEAST_EXPIRED = 8;
/** It must still be late after this long. What a pause of the process has left is gone by then. */
const GRACE_MS = 50;
/** One call is let in this often in any case, since only an answer can show that a hang has healed. */
export const PROBE_MS = 800;
/** Deadlines within this factor count as the same. A client sends what is left of its timeout, which varies. */
const SAME_DEADLINE = 1.1;
/** A call that has waited for this share of its timeout is nearly late. */
const NEARLY_LATE_SHARE = 0.8;
/** A call that is stopped after this share of its timeout has run out of time. */
const EXPIRY_SHARE = 0.9;
/** A failure within this share of the other calls' latency has not been through their queue. */
const QUICK_FAILURE_SHARE = 0.15;
/** What each such failure leaves of the latest latency, so that they are believed if nothing else comes. */
const QUICK_FAILURE_DECAY = 0.9;

/**
 * Watches some calls that may be waiting for the same thing, and says whether one more would be late.
 *
 * It refuses nothing until the queue is long. Then it refuses a call whose deadline is below the
 * forecast. Once calls do miss a deadline, a `WaitLimit` keeps the queue short for those with that
 * deadline or less.
 */
export class QueueMonitor {
  private readonly queue = new CallQueue();
  private readonly forecast = new LatencyForecast();
  private limit: WaitLimit | undefined;
  private latestMs = 0;
  /** Undefined before the first answer in time. */
  private bestMs: number | undefined;
  /** The timeout of the last call that expired in the queue. */
  private expiredMs = 0;
  private suspectedAt = -Infinity;
  /** When a call last ended nearly late, or later. */
  private lateAt = -Infinity;

  get isIdle(): boolean {
    return this.queue.size === 0;
  }

  /** Whether no call has been answered for this long. */
  isStalled(time: number, timeoutMs: number): boolean {
    return this.queue.stillMs(time) >= timeoutMs;
  }

  /**
   * Decides on a call that has just come, and starts or ends the limit if it is time to.
   *
   * @param own The monitor of the call's own flow, which may be this one.
   */
  refuses(time: number, timeoutMs: number, own: QueueMonitor): boolean {
    if (this.limit?.isOver(time)) this.limit = undefined;
    if (!this.limitFor(timeoutMs)) this.lookForMiss(time, timeoutMs);
    const limit = this.limitFor(timeoutMs);
    const isOwn = own === this;
    // A shared queue that holds only this flow's calls shows nothing new, and knows less of their past.
    if (!isOwn && own.limitFor(timeoutMs) && this.queue.size <= own.queue.size) return false;
    // Other patterns may be late for a reason of their own, such as a partner's API that hangs.
    const isLimited = limit && (isOwn || own.hasBeenLate(time, timeoutMs, limit));
    const isRefused = isLimited
      ? this.exceeds(limit, time, timeoutMs)
      : this.isForecastLate(timeoutMs) && !this.fits(timeoutMs);
    return isRefused && !this.isProbeDue(time, limit);
  }

  /**
   * The share of the time between the best latency and this deadline that calls are losing now. It is
   * a hint of a queue, and no proof.
   */
  lostShare(time: number, timeoutMs: number): number {
    const { bestMs = 0 } = this;
    const ownMs = bestMs < timeoutMs ? bestMs : 0;
    return (this.delayMs(time) - ownMs) / (timeoutMs - ownMs);
  }

  add(time: number, timeoutMs: number): QueueEntry {
    if (this.queue.size === 0) this.forecast.reset();
    this.limitFor(timeoutMs)?.onAdmission(time);
    return this.queue.add(time, timeoutMs);
  }

  finish(entry: QueueEntry, time: number, hasSucceeded: boolean): void {
    if (!entry.isQueued) return;
    const latencyMs = time - entry.admittedAt;
    // A 404 from the database has waited like any answer, and a guard's 401 has not.
    if (hasSucceeded || latencyMs >= QUICK_FAILURE_SHARE * this.delayMs(time)) {
      this.advanceTo(entry, time);
    } else {
      this.latestMs *= QUICK_FAILURE_DECAY;
      this.queue.remove(entry);
    }
  }

  withdraw(entry: QueueEntry, time: number): void {
    if (!entry.isQueued) return;
    const hasExpired = time - entry.admittedAt >= EXPIRY_SHARE * entry.timeoutMs;
    if (hasExpired) this.expire(entry, time);
    else this.queue.remove(entry);
  }

  private advanceTo(entry: QueueEntry, time: number): void {
    this.noteLatency(entry, time);
    // A provider that starts during an overload must not take its late answers for the best it can do.
    if (this.latestMs < entry.timeoutMs)
      this.bestMs = Math.min(this.bestMs ?? Infinity, this.latestMs);
    this.queue.advanceTo(entry, time);
    this.forecast.add(entry, time);
    this.limit?.onAnswer(entry.admittedAt, time);
  }

  /** A handler that stops at its deadline leaves no overdue calls in the queue, so these stand for them. */
  private expire(entry: QueueEntry, time: number): void {
    const { limit } = this;
    this.noteLatency(entry, time);
    this.expiredMs = entry.timeoutMs;
    this.queue.expire(entry);
    // A call with a shorter deadline than the limit's may expire though the limit is right.
    if (limit && covers(entry.timeoutMs, limit.deadlineMs)) limit.onExpiry(entry.admittedAt, time);
  }

  private noteLatency({ admittedAt, timeoutMs }: QueueEntry, time: number): void {
    this.latestMs = time - admittedAt;
    if (this.latestMs >= NEARLY_LATE_SHARE * timeoutMs) this.lateAt = time;
  }

  /** Whether a call has been late, or nearly, in the overload that began another monitor's limit. */
  private hasBeenLate(time: number, timeoutMs: number, limit: WaitLimit): boolean {
    if (this.lateAt >= limit.startedAt - limit.deadlineMs) return true;
    return this.delayMs(time) >= NEARLY_LATE_SHARE * timeoutMs;
  }

  private limitFor(timeoutMs: number): WaitLimit | undefined {
    const { limit } = this;
    return limit && covers(limit.deadlineMs, timeoutMs) ? limit : undefined;
  }

  private exceeds(limit: WaitLimit, time: number, timeoutMs: number): boolean {
    if (this.fits(limit.shareAt(time) * timeoutMs)) return false;
    // A call that is too short for the handler exceeds any limit, and must not keep one alive.
    if (timeoutMs > (this.bestMs ?? 0)) limit.onRefusal(time);
    return true;
  }

  private isProbeDue(time: number, limit: WaitLimit | undefined): boolean {
    const { queue } = this;
    if (queue.ageOfNewest(time) >= PROBE_MS) return true;
    // Calls with longer deadlines than the limit's may be let in all the time, and hang.
    return (
      limit !== undefined && Math.min(time - limit.admittedAt, queue.stillMs(time)) >= PROBE_MS
    );
  }

  private lookForMiss(time: number, timeoutMs: number): void {
    if (!this.isLate(time, timeoutMs)) return;
    if (time - this.suspectedAt > timeoutMs + GRACE_MS) this.suspectedAt = time;
    if (time - this.suspectedAt >= GRACE_MS)
      this.limit = new WaitLimit(timeoutMs, this.queue.callsPerMs, this.bestMs ?? 0, time);
  }

  private isLate(time: number, timeoutMs: number): boolean {
    const { queue, bestMs = 0 } = this;
    // A deadline that the handler has never met is missed with no queue too.
    if (!queue.isLong || timeoutMs <= bestMs) return false;
    if (this.isTooLong(queue.ageOf(LEAST_OVERDUE, time), timeoutMs)) return true;
    return queue.recentlyExpired >= LEAST_EXPIRED && covers(this.expiredMs, timeoutMs);
  }

  private isForecastLate(timeoutMs: number): boolean {
    return this.queue.isLong && this.isTooLong(this.forecast.latencyMs, timeoutMs);
  }

  /**
   * Whether a wait is too long for a new call, and for some that are in the queue too. Reports that
   * take 2 s of their 5 s are no sign of trouble for a lookup that has only 500 ms.
   */
  private isTooLong(waitMs: number, timeoutMs: number): boolean {
    return waitMs > timeoutMs && waitMs > this.queue.shortestOldTimeoutMs();
  }

  /** Whether the queue will be gone within this time, by Little's law. */
  private fits(waitMs: number): boolean {
    const { size, callsPerMs } = this.queue;
    return size === 0 || size < waitMs * (this.limit?.believedRate(callsPerMs) ?? callsPerMs);
  }

  private delayMs(time: number): number {
    return Math.max(this.latestMs, this.queue.ageOf(1, time));
  }
}

/** Whether a queue that makes calls miss the first deadline does so for the second too. */
function covers(missedMs: number, timeoutMs: number): boolean {
  return timeoutMs <= SAME_DEADLINE * missedMs;
}
