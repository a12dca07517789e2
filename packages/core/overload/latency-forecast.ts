import type { QueueEntry } from './call-queue.js';

/** The answers that are compared lie this share of a deadline apart, or more. */
const ROUND_SHARE = 0.05;

/**
 * Tells from rising latency how long a new call would take, before any deadline has been missed. If
 * calls that came 1 s apart are answered 3 s apart, a new call will take three times as long as they did.
 */
export class LatencyForecast {
  private admittedAt = 0;
  private answeredAt = 0;
  private latestMs = 0;
  private previousMs = 0;

  /** The lower of the last two forecasts, since a single pause makes one of them high. */
  get latencyMs(): number {
    return Math.min(this.latestMs, this.previousMs);
  }

  /** The queue is empty. A burst that has drained must not count against the next one. */
  reset(): void {
    this.latestMs = 0;
    this.previousMs = 0;
  }

  /** Takes answers in the order in which their calls came. */
  add({ admittedAt, timeoutMs }: QueueEntry, time: number): void {
    if (time - this.answeredAt < ROUND_SHARE * timeoutMs) return;
    const stretch = (time - this.answeredAt) / (admittedAt - this.admittedAt);
    this.previousMs = this.latestMs;
    this.latestMs = (time - admittedAt) * stretch;
    this.admittedAt = admittedAt;
    this.answeredAt = time;
  }
}
