import { CallQueue, type QueueEntry } from './call-queue.js';
import { LatencyForecast } from './latency-forecast.js';
import { WaitLimit } from './wait-limit.js';

/** A long queue is late if this many of its calls are overdue, or this many have lately expired in it. */
const LEAST_OVERDUE = 4;
const LEAST_EXPIRED = 8;
/** It must still be late after this long. What a pause of the process has left is gone by then. */
const GRACE_MS = 50;
/** One call is let in this often in any case, since only an answer can show that a hang has healed. */
const PROBE_MS = 800;
/** Deadlines within this factor count as the same. A client sends what is left of its timeout, which varies. */
const SAME_DEADLINE = 1.1;
/** A call may always wait this many times the best latency, or a slow handler could never be kept busy. */
const LEAST_WAIT = 1.25;
/** Calls are held up once they have lost this share of the time between the best latency and the deadline. */
const HELD_UP_SHARE = 0.15;
/** A call that ends with no result after this share of its timeout has run out of time. */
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
  /** Undefined before the first answer. */
  private bestMs: number | undefined;
  /** The timeout of the last call that expired in the queue. */
  private expiredMs = 0;
  private suspectedAt = -Infinity;

  refuses(time: number, timeoutMs: number): boolean {
    if (this.limit?.isOver(time)) this.limit = undefined;
    if (!this.limitFor(timeoutMs)) this.lookForMiss(time, timeoutMs);
    const limit = this.limitFor(timeoutMs);
    if (limit) {
      const waitMs = limit.shareAt(time) * timeoutMs;
      if (this.fits(Math.max(waitMs, LEAST_WAIT * this.bestWithin(timeoutMs)))) return false;
      limit.onRefusal(time);
    } else {
      const isForecastLate = this.queue.isLong && this.forecast.latencyMs > timeoutMs;
      if (!isForecastLate || this.fits(timeoutMs)) return false;
    }
    return this.queue.ageOfNewest(time) < PROBE_MS;
  }

  /** Whether the calls are slower than they can be. That is a hint of a queue, and no proof. */
  isHeldUp(time: number, timeoutMs: number): boolean {
    const bestMs = this.bestWithin(timeoutMs);
    return this.delayMs(time) > bestMs + HELD_UP_SHARE * (timeoutMs - bestMs);
  }

  add(time: number, timeoutMs: number): QueueEntry {
    return this.queue.add(time, timeoutMs);
  }

  finish(entry: QueueEntry, time: number, hasSucceeded: boolean): void {
    if (!entry.isQueued) return;
    const latencyMs = time - entry.admittedAt;
    // A 404 from the database has waited like any answer, and a guard's 401 has not.
    if (hasSucceeded) {
      this.advanceTo(entry, time);
    } else if (hasExpired(entry, time)) {
      this.expire(entry, time);
    } else if (latencyMs >= QUICK_FAILURE_SHARE * this.delayMs(time)) {
      this.advanceTo(entry, time);
    } else {
      this.latestMs *= QUICK_FAILURE_DECAY;
      this.queue.remove(entry);
    }
  }

  withdraw(entry: QueueEntry, time: number): void {
    if (!entry.isQueued) return;
    if (hasExpired(entry, time)) this.expire(entry, time);
    else this.queue.remove(entry);
  }

  private advanceTo(entry: QueueEntry, time: number): void {
    this.latestMs = time - entry.admittedAt;
    this.bestMs = Math.min(this.bestMs ?? Infinity, this.latestMs);
    this.queue.advanceTo(entry, time);
    this.forecast.add(entry, time);
    this.limit?.onAnswer(entry.admittedAt, time);
  }

  /** A handler that stops at its deadline leaves no overdue calls in the queue, so these stand for them. */
  private expire(entry: QueueEntry, time: number): void {
    const { limit } = this;
    this.latestMs = time - entry.admittedAt;
    this.expiredMs = entry.timeoutMs;
    this.queue.expire(entry);
    if (limit && covers(entry.timeoutMs, limit.deadlineMs)) limit.onExpiry(entry.admittedAt, time);
  }

  private limitFor(timeoutMs: number): WaitLimit | undefined {
    const { limit } = this;
    return limit && covers(limit.deadlineMs, timeoutMs) ? limit : undefined;
  }

  private lookForMiss(time: number, timeoutMs: number): void {
    if (!this.isLate(time, timeoutMs)) return;
    if (time - this.suspectedAt > timeoutMs + GRACE_MS) this.suspectedAt = time;
    if (time - this.suspectedAt >= GRACE_MS)
      this.limit = new WaitLimit(timeoutMs, this.queue.callsPerMs, time);
  }

  private isLate(time: number, timeoutMs: number): boolean {
    const { queue, bestMs = 0 } = this;
    // A deadline that the handler has never met is missed with no queue too.
    if (!queue.isLong || timeoutMs <= bestMs) return false;
    if (queue.ageOf(LEAST_OVERDUE, time) > timeoutMs) return true;
    return queue.recentlyExpired >= LEAST_EXPIRED && covers(this.expiredMs, timeoutMs);
  }

  /** Whether the queue will be gone within this time, by Little's law. */
  private fits(waitMs: number): boolean {
    const { size, callsPerMs } = this.queue;
    return size === 0 || size < waitMs * Math.max(callsPerMs, this.limit?.leastCallsPerMs ?? 0);
  }

  private delayMs(time: number): number {
    return Math.max(this.latestMs, this.queue.ageOf(1, time));
  }

  /** The best latency so far, or 0 if no answer has come within this timeout. */
  private bestWithin(timeoutMs: number): number {
    const { bestMs = 0 } = this;
    return bestMs < timeoutMs ? bestMs : 0;
  }
}

function hasExpired({ admittedAt, timeoutMs }: QueueEntry, time: number): boolean {
  return time - admittedAt >= EXPIRY_SHARE * timeoutMs;
}

/** Whether a queue that makes calls miss the first deadline does so for the second too. */
function covers(missedMs: number, timeoutMs: number): boolean {
  return timeoutMs <= SAME_DEADLINE * missedMs;
}
