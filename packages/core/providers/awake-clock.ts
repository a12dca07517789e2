import { AsyncResource } from 'node:async_hooks';
import { now } from '../alarm-clock.js';

// A limit on a provider's silence must not run while this process cannot listen. Say a client makes
// its first call, and then encodes 2 s worth of others. Its socket has had no turn to shake hands,
// and Node runs the timers that are due before it reads any socket. So such limits are measured on
// a clock that stands still while the event loop is blocked. A call's deadline is not among them.

const TICK_MS = 20;
/** Of the time between two ticks, whatever is beyond this is a stall. */
const MAX_GAP_MS = 50;
/** The ticks stop this long after the last reading, so that an idle process is left to sleep. */
const WATCH_MS = 10_000;

/** A ticker that was started in a caller's async context would keep that caller's request in memory. */
const context = new AsyncResource('WireAwakeClock');
let ticker: NodeJS.Timeout | undefined;
let tickedAt = 0;
let ticksSinceReading = 0;
let pastStallsMs = 0;

/**
 * How long the event loop has been blocked in all, by `time`, which is a fresh value of `now()`.
 * Only the difference between two readings has a meaning.
 */
export function stalledMs(time: number): number {
  ticksSinceReading = 0;
  if (!ticker) {
    tickedAt = time;
    ticker = context.runInAsyncScope(() => setInterval(tick, TICK_MS).unref());
  }
  return pastStallsMs + currentStallMs(time);
}

/** Like `now()`, but it stands still while the event loop is blocked. */
export function awakeNow(time: number = now()): number {
  return time - stalledMs(time);
}

/** A timeout by `awakeNow()`. It keeps the process alive. */
export class AwakeTimer {
  private readonly dueAt: number;
  private timer: NodeJS.Timeout;

  constructor(
    delayMs: number,
    private readonly onDue: () => void,
  ) {
    this.dueAt = awakeNow() + delayMs;
    this.timer = setTimeout(() => this.check(), delayMs);
  }

  clear(): void {
    clearTimeout(this.timer);
  }

  private check(): void {
    const leftMs = this.dueAt - awakeNow();
    if (leftMs > 0) this.timer = setTimeout(() => this.check(), leftMs);
    else this.onDue();
  }
}

function currentStallMs(time: number): number {
  return Math.max(Math.floor(time - tickedAt) - MAX_GAP_MS, 0);
}

function tick(): void {
  const time = now();
  pastStallsMs += currentStallMs(time);
  tickedAt = time;
  ticksSinceReading++;
  if (ticksSinceReading < WATCH_MS / TICK_MS) return;
  clearInterval(ticker);
  ticker = undefined;
}
