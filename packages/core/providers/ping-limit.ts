import { now } from '../alarm-clock.js';
import { type Numeric, optional, resolveOptions, timeLimit } from '../options.js';

export interface PingOptions {
  /**
   * The limit on the whole check: discovery, dialling and the ping. Default: none, and each of the
   * three has `connectTimeoutMs`.
   */
  timeoutMs?: Numeric;
}

const PING_SCHEMA = { timeoutMs: optional(timeLimit(0), Infinity) };

/** Starts the limit that the options give, if they give one. A number stands for `timeoutMs`. */
export function startPingLimit(given: PingOptions | number | undefined): PingLimit | undefined {
  const options = typeof given === 'number' ? { timeoutMs: given } : given;
  const { timeoutMs } = resolveOptions('ping', options, PING_SCHEMA);
  return timeoutMs === Infinity ? undefined : new PingLimit(timeoutMs);
}

/** The time limit of a whole `ping`. Like a call's `timeoutMs`, it runs on while this process is stalled. */
export class PingLimit {
  private readonly endsAt: number;
  private readonly expiry = Promise.withResolvers<undefined>();
  private readonly timer: NodeJS.Timeout;

  constructor(readonly timeoutMs: number) {
    this.endsAt = now() + timeoutMs;
    // Node runs timers before it reads sockets. A pong that came during a stall is read first this way.
    this.timer = setTimeout(() => setImmediate(this.expiry.resolve, undefined), timeoutMs);
  }

  get leftMs(): number {
    return Math.max(this.endsAt - now(), 1);
  }

  /** Resolves to undefined if the time runs out first. The work goes on, since other calls may need it. */
  race<Result>(work: Promise<Result>): Promise<Result | undefined> {
    return Promise.race([work, this.expiry.promise]);
  }

  clear(): void {
    clearTimeout(this.timer);
  }
}
