import { performance } from 'node:perf_hooks';

/**
 * The timer is not stopped when the last alarm is cleared, and it keeps the process alive. So it
 * never sleeps for longer than this.
 */
const MAX_SLEEP_MS = 1000;

/** Milliseconds on a monotonic clock, which setting the system's time does not move. */
export function now(): number {
  return performance.now();
}

export interface Alarm {
  /** Both fields belong to the clock. The index is -1 while the alarm is not set. */
  alarmAt: number;
  alarmIndex: number;
  onAlarm(): void;
}

/**
 * Many deadlines on one timer, in a binary heap. Nearly every deadline is dropped long before it
 * is due, and a timer for each would cost more than the rest of a small call.
 */
export class AlarmClock {
  protected readonly maxSleepMs: number = MAX_SLEEP_MS;
  /** When the timer is due; `Infinity` if it is not running. */
  protected timerAt = Infinity;
  private readonly heap: Alarm[] = [];
  private timer: NodeJS.Timeout | undefined;

  /** Sets or moves an alarm. `Infinity` clears it. */
  set(alarm: Alarm, at: number): void {
    this.clear(alarm);
    if (at === Infinity) return;
    // Rounded, so that calls made in one millisecond have equal deadlines, and the heap need not
    // reorder them.
    alarm.alarmAt = Math.ceil(at);
    this.raise(alarm, this.heap.length);
    if (at < this.timerAt) this.sleep();
  }

  clear(alarm: Alarm): void {
    const index = alarm.alarmIndex;
    if (index < 0) return;
    alarm.alarmIndex = -1;
    const last = this.heap.pop()!;
    if (last !== alarm) this.raise(last, this.lower(last, index));
  }

  /** Clears every alarm, so that the process can exit. */
  stop(): void {
    for (const alarm of this.heap.splice(0)) alarm.alarmIndex = -1;
    this.sleep();
  }

  protected sleep(): void {
    clearTimeout(this.timer);
    this.timerAt = Infinity;
    if (this.heap.length === 0) return;
    const delayMs = Math.min(Math.max(this.heap[0].alarmAt - now(), 0), this.maxSleepMs);
    this.timerAt = now() + delayMs;
    this.timer = setTimeout(() => this.ring(), Math.ceil(delayMs));
  }

  private ring(): void {
    const time = now();
    try {
      while (this.heap.length > 0 && this.heap[0].alarmAt <= time) {
        const alarm = this.heap[0];
        this.clear(alarm);
        alarm.onAlarm();
      }
    } finally {
      this.sleep();
    }
  }

  /** Moves the gap at `from` towards the root as far as the alarm belongs, and puts it there. */
  private raise(alarm: Alarm, from: number): void {
    let index = from;
    while (index > 0 && this.heap[(index - 1) >> 1].alarmAt > alarm.alarmAt) {
      const parent = (index - 1) >> 1;
      this.place(this.heap[parent], index);
      index = parent;
    }
    this.place(alarm, index);
  }

  /** Moves the gap at `from` towards the leaves as far as the alarm belongs, and returns it. */
  private lower(alarm: Alarm, from: number): number {
    const { heap } = this;
    let index = from;
    for (let child = 2 * index + 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && heap[child + 1].alarmAt < heap[child].alarmAt) child++;
      if (heap[child].alarmAt >= alarm.alarmAt) break;
      this.place(heap[child], index);
      index = child;
    }
    return index;
  }

  private place(alarm: Alarm, index: number): void {
    this.heap[index] = alarm;
    alarm.alarmIndex = index;
  }
}

/** Resolves when `work` does, or after `limitMs`. The wait does not keep the process alive. */
export function settleWithin(work: Promise<unknown>, limitMs: number): Promise<unknown> {
  const { promise: limit, resolve } = Promise.withResolvers<void>();
  const timer = setTimeout(resolve, limitMs).unref();
  return Promise.race([work, limit]).finally(() => clearTimeout(timer));
}
