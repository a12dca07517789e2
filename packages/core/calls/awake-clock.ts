import { MAX_TIMER_LAG_MS } from '../../protocol/index.js';
import { AlarmClock, now } from '../alarm-clock.js';

/** A stall is noticed when the timer is late for it, so its first part, up to this long, goes unseen. */
const WATCH_EVERY_MS = 50;
/** A limit that fell due during a stall has up to this much left, in which the sockets are read. */
const CATCH_UP_MS = 10;
/**
 * From the end of one stall to the end of the next, this much counts at least. A busy gateway may take
 * 30 ms over every turn, and always have an alarm due within 1 ms. Its limits must still run out.
 */
const MIN_AWAKE_MS = 40;

/**
 * A client's alarms, and a time that stands still while its event loop is blocked.
 *
 * Say a client makes its first call, and then encodes 2 s worth of others. Its socket has had no turn
 * to shake hands, and Node runs the timers that are due before it reads any socket. So a call's limits
 * on a provider's silence go by `awakeNow()`. Its deadline goes by `now()`, as do all alarms.
 *
 * Stalls are seen only while an alarm is set, so a client with no call waiting runs no timer.
 */
export class AwakeClock extends AlarmClock {
  protected override readonly maxSleepMs: number = WATCH_EVERY_MS;
  private sleptAt = 0;
  private pastStallsMs = 0;
  private stallEndedAt = -Infinity;

  /** `time` is a fresh value of `now()`. Only the difference between two readings has a meaning. */
  awakeNow(time: number = now()): number {
    return time - this.pastStallsMs - this.currentStallMs(time);
  }

  protected override sleep(): void {
    const time = now();
    this.pastStallsMs += this.currentStallMs(time);
    if (this.isLate(time)) this.stallEndedAt = time;
    this.sleptAt = time;
    super.sleep();
  }

  private isLate(time: number): boolean {
    return time - this.timerAt > MAX_TIMER_LAG_MS;
  }

  private currentStallMs(time: number): number {
    if (!this.isLate(time)) return 0;
    const catchUpMs = Math.min((this.timerAt - this.sleptAt) / 2, CATCH_UP_MS);
    const mostMs = Math.max(time - this.stallEndedAt - MIN_AWAKE_MS, 0);
    return Math.min(time - this.timerAt + catchUpMs, mostMs);
  }
}
