import { now } from './alarm-clock.js';
import { callback, integer, type Numeric, optional, resolveOptions } from './options.js';

export const MAX_WORKER_ID = 1023;
const MAX_SEQUENCE = 4095;
const MAX_TIME_MS = 2 ** 41 - 1;
const MAX_STEP_BACK_MS = 60_000;
const DEFAULT_EPOCH_MS = Date.UTC(2024, 0, 1);

export interface SnowflakeOptions {
  /** From 0 to 1023. No two generators may have the same one at the same time. */
  workerId: Numeric;
  /** The Unix time that ids count from, for 69 years. Default: the start of 2024, UTC. */
  epochMs?: Numeric;
  /** The clock, in Unix milliseconds. Default: `Date.now`. */
  clock?: () => number;
}

/**
 * Makes 63-bit ids that only rise: 41 bits of milliseconds, 10 of worker, 12 of sequence.
 *
 * @example
 * ```ts
 * import { Snowflake } from 'nestwire';
 *
 * const ids = new Snowflake({ workerId: 7 });
 * const orderId = ids.next().toString(); // a bigint, which JSON cannot hold
 * ```
 */
export class Snowflake {
  readonly workerId: number;
  /** The Unix time in the last id. It is ahead of a clock that has stepped back. @internal */
  protected lastMs = -Infinity;
  private sequence = MAX_SEQUENCE;
  /** The last id without its sequence. */
  private prefix = 0n;
  private readonly epochMs: number;
  private readonly clock: () => number;

  constructor(options: SnowflakeOptions) {
    const { workerId, epochMs, clock } = resolveOptions('Snowflake', options, {
      workerId: integer(0, MAX_WORKER_ID),
      epochMs: optional(integer(0, Number.MAX_SAFE_INTEGER), DEFAULT_EPOCH_MS),
      clock: optional(callback<() => number>(), () => Date.now()),
    });
    this.workerId = workerId;
    this.epochMs = epochMs;
    this.clock = clock;
  }

  /** The next id. Throws if the clock is more than a minute behind the last one. */
  next(): bigint {
    const clockMs = Math.floor(this.clock());
    if (this.lastMs - clockMs > MAX_STEP_BACK_MS) {
      throw new Error(
        `Snowflake: the clock is ${this.lastMs - clockMs} ms behind the last id. Ids resume when it is less than a minute behind.`,
      );
    }
    if (clockMs > this.lastMs) {
      this.moveTo(clockMs);
    } else if (this.sequence === MAX_SEQUENCE) {
      if (clockMs === this.lastMs) this.awaitNextMillisecond();
      this.moveTo(this.lastMs + 1);
    } else {
      this.sequence++;
    }
    return this.prefix + BigInt(this.sequence);
  }

  /** @internal */
  protected moveTo(timeMs: number): void {
    const elapsedMs = timeMs - this.epochMs;
    if (!(elapsedMs >= 0 && elapsedMs <= MAX_TIME_MS)) {
      throw new RangeError('Snowflake: the clock is outside the 69 years that follow epochMs.');
    }
    this.prefix = (BigInt(elapsedMs) << 22n) | BigInt(this.workerId << 12);
    this.lastMs = timeMs;
    this.sequence = 0;
  }

  /**
   * This millisecond's 4,096 ids are used up. Taking the next millisecond's early could repeat ids
   * if the process then restarted at once. The wait is limited, in case the clock stands still.
   */
  private awaitNextMillisecond(): void {
    const giveUpAt = now() + 2;
    while (Math.floor(this.clock()) === this.lastMs && now() < giveUpAt);
  }
}
