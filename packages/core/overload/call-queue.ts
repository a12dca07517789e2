import { type Linked, LinkedList } from '../../protocol/index.js';

/** Fewer calls than this, with no answer among them, may be chance. */
const LONG_QUEUE = 12;

/** One call in one queue. */
export interface QueueEntry extends Linked<QueueEntry> {
  readonly admittedAt: number;
  readonly timeoutMs: number;
  /** False once the call has ended, or been overtaken. */
  isQueued: boolean;
}

/**
 * The calls that no later call has overtaken, and the rate at which they move.
 *
 * Say calls 1 to 50 are running, and call 40 is answered. Whatever 1 to 39 are waiting for, 40 did not
 * have to wait behind them, and so a new call will not either. The queue is now 41 to 50.
 *
 * It holds only calls that are running, so `maxConcurrentCalls` bounds it.
 */
export class CallQueue {
  private readonly entries = new LinkedList<QueueEntry>();
  private count = 0;
  /** When the queue last moved, or began after an idle time. */
  private movedAt = 0;
  // These three fade as calls pass, so that they reflect about the last queueful.
  private passed = 0;
  private busyMs = 0;
  private expired = 0;

  get size(): number {
    return this.count;
  }

  get isLong(): boolean {
    return this.count >= LONG_QUEUE;
  }

  /** 0 until a call has been answered. */
  get callsPerMs(): number {
    return this.busyMs > 0 ? this.passed / this.busyMs : 0;
  }

  /** About how many calls have lately run out of time in the queue. */
  get recentlyExpired(): number {
    return this.expired;
  }

  /** How long a call has been waiting, where the oldest has rank 1. It is 0 if there is no such call. */
  ageOf(rank: number, time: number): number {
    let entry = this.entries.first;
    for (let skipped = 1; skipped < rank; skipped++) entry = entry?.next;
    return entry ? time - entry.admittedAt : 0;
  }

  /** The shortest timeout among the oldest calls, or `Infinity` if there are none. */
  shortestOldTimeoutMs(): number {
    let shortestMs = Infinity;
    let entry = this.entries.first;
    for (let rank = 1; entry && rank <= LONG_QUEUE; rank++) {
      shortestMs = Math.min(shortestMs, entry.timeoutMs);
      entry = entry.next;
    }
    return shortestMs;
  }

  /** How long the queue has not moved. */
  stillMs(time: number): number {
    return time - this.movedAt;
  }

  ageOfNewest(time: number): number {
    const { last } = this.entries;
    return last ? time - last.admittedAt : 0;
  }

  add(time: number, timeoutMs: number): QueueEntry {
    const entry: QueueEntry = {
      admittedAt: time,
      timeoutMs,
      isQueued: true,
      previous: undefined,
      next: undefined,
    };
    if (this.count === 0) this.movedAt = time;
    this.entries.add(entry);
    this.count++;
    return entry;
  }

  /** This call has been answered, so it leaves the queue, and all earlier calls with it. */
  advanceTo(entry: QueueEntry, time: number): void {
    const countBefore = this.count;
    while (entry.isQueued) this.remove(this.entries.first!);
    const passed = countBefore - this.count;
    const kept = Math.exp(-passed / Math.max(this.count, LONG_QUEUE));
    // A silence of more than a deadline was a hang, and says nothing of the rate after it.
    const busyMs = Math.min(time - this.movedAt, entry.timeoutMs);
    this.passed = kept * this.passed + passed;
    this.busyMs = kept * this.busyMs + busyMs;
    this.expired *= kept;
    this.movedAt = time;
  }

  /** This call has stopped at its deadline, unanswered. */
  expire(entry: QueueEntry): void {
    this.remove(entry);
    this.expired++;
  }

  remove(entry: QueueEntry): void {
    entry.isQueued = false;
    this.entries.remove(entry);
    this.count--;
  }
}
