import { MAX_TIMER_LAG_MS } from '../../protocol/index.js';
import { AlarmClock, now } from '../alarm-clock.js';

/** A stall is noticed when the timer is late for it, so its first part, up to this long, goes unseen. */
const WATCH_EVERY_MS = 50;
/** A limit that fell due during a stall has up to this much left, in which the sockets are read. */
const CATCH_UP_MS = 10;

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

  /** `time` is a fresh value of `now()`. Only the difference between two readings has a meaning. */
  awakeNow(time: number = now()): number {
    return time - this.pastStallsMs - this.currentStallMs(time);
  }

  protected override sleep(): void {
    const time = now();
    this.pastStallsMs += this.currentStallMs(time);
    this.sleptAt = time;
    super.sleep();
  }

  private currentStallMs(time: number): number {
    const lateMs = time - this.timerAt;
    if (lateMs <= MAX_TIMER_LAG_MS) return 0;
    // Half of the sleep counts at least, or a process that is always busy would never give up.
    return lateMs + Math.min((this.timerAt - this.sleptAt) / 2, CATCH_UP_MS);
  }
}
