import { randomInt, randomUUID } from 'node:crypto';
import {
  callback,
  integer,
  MAX_DURATION_MS,
  MAX_WORKER_ID,
  now,
  type Numeric,
  optional,
  Repeater,
  resolveOptions,
  Snowflake,
  type SnowflakeOptions,
} from '../core/index.js';
import {
  LUA_NOW,
  REDIS_SCHEMA,
  type RedisClient,
  type RedisOptions,
  Script,
  ScriptRunner,
} from './scripts.js';

/** Time is reserved this far past the lease's end, so that ids go on if NTP steps the clock forward. */
const RESERVE_AHEAD_MS = 60_000;

// One hash holds a field for each worker id: "1 <owner> <end of lease> <reserved time>". The lease ends
// by Redis's clock. The reserved time is the latest that the holder may put into an id, by its own clock.
const READ_LEASE = `${LUA_NOW}
local function lease(id)
  local record = redis.call('HGET', KEYS[1], id) or '1 - 0 0'
  local owner, ends, reserved = string.match(record, '^1 (%S+) (%d+) (%d+)$')
  return owner, tonumber(ends), tonumber(reserved)
end
local function write(id, ttl, reserved)
  redis.call('HSET', KEYS[1], id, string.format('1 %s %.0f %.0f', ARGV[1], now + ttl, reserved))
end`;

/**
 * Returns a worker id, or -1 if none is free. Finding our own lease means that ioredis has resent this.
 * ARGV: owner, lease, time to reserve up to, the holder's clock, the id to try first.
 */
const ACQUIRE = new Script(`${READ_LEASE}
for step = 0, ${MAX_WORKER_ID} do
  local id = (ARGV[5] + step) % ${MAX_WORKER_ID + 1}
  local owner, ends, reserved = lease(id)
  if owner == ARGV[1] or (owner and ends <= now and reserved < tonumber(ARGV[4])) then
    write(id, ARGV[2], ARGV[3])
    return id
  end
end
return -1`);

/** ARGV: owner, lease (0 to release), time to reserve up to, id. */
const RENEW = new Script(`${READ_LEASE}
if lease(ARGV[4]) ~= ARGV[1] then return 0 end
write(ARGV[4], ARGV[2], ARGV[3])
return 1`);

export interface SnowflakeLeaseOptions extends RedisOptions, Omit<SnowflakeOptions, 'workerId'> {
  /** How long the worker id stays leased without a renewal. Default: 30 s. */
  ttlMs?: Numeric;
}

interface Lease {
  readonly scripts: ScriptRunner;
  readonly key: string;
  readonly owner: string;
  readonly ttlMs: number;
  readonly clock: () => number;
  /** The holder's ids have times after `fromMs` and up to `reservedMs`, both by its own clock. */
  readonly fromMs: number;
  reservedMs: number;
  /** When the lease ends at the earliest, on the `now()` clock. It counts from the sending of a renewal. */
  validUntil: number;
}

/**
 * A `Snowflake` whose worker id is leased from Redis. If the lease has not been renewed in time, another
 * process may have that worker id by now, so `next` throws until a renewal succeeds.
 *
 * A worker id passes between machines whose clocks differ. Suppose that its holder's clock is a minute
 * ahead, and that it dies: the next holder would soon reach the same times, and repeat its ids. So each
 * holder records the latest time that it may use, and the worker id goes only to a process whose own clock
 * is past that.
 *
 * @example
 * ```ts
 * import { LeasedSnowflake } from 'nestwire/redis';
 *
 * const ids = await LeasedSnowflake.acquire(redis);
 * const orderId = ids.next();
 * await ids.release(); // at shutdown
 * ```
 */
export class LeasedSnowflake extends Snowflake {
  private readonly renewal: Repeater;
  private isLost = false;

  private constructor(
    options: SnowflakeOptions,
    private readonly lease: Lease,
  ) {
    super(options);
    this.lastMs = lease.fromMs;
    // A failed renewal is tried again; if none succeeds in time, `next` says so.
    this.renewal = new Repeater(
      lease.ttlMs / 3,
      () => this.renew(),
      () => undefined,
    );
    this.renewal.trigger();
  }

  /** Leases a free worker id, and keeps renewing it until `release`. */
  static async acquire(
    redis: RedisClient,
    options?: SnowflakeLeaseOptions,
  ): Promise<LeasedSnowflake> {
    const { prefix, timeoutMs, ttlMs, epochMs, clock } = resolveOptions(
      'LeasedSnowflake',
      options,
      {
        ...REDIS_SCHEMA,
        ttlMs: optional(integer(100, MAX_DURATION_MS), 30_000),
        epochMs: optional(integer(0, Number.MAX_SAFE_INTEGER)),
        clock: optional(callback<() => number>(), () => Date.now()),
      },
    );
    const fromMs = Math.floor(clock());
    const lease: Lease = {
      scripts: new ScriptRunner(redis, timeoutMs),
      key: `${prefix}:workers`,
      owner: randomUUID(),
      ttlMs,
      clock,
      fromMs,
      reservedMs: fromMs + ttlMs + RESERVE_AHEAD_MS,
      validUntil: now() + ttlMs,
    };
    const args = [lease.owner, ttlMs, lease.reservedMs, fromMs, randomInt(MAX_WORKER_ID + 1)];
    const workerId = Number(await lease.scripts.run(ACQUIRE, [lease.key], args));
    if (workerId < 0)
      throw new Error(`LeasedSnowflake: all ${MAX_WORKER_ID + 1} worker ids are leased.`);
    return new LeasedSnowflake({ workerId, epochMs, clock }, lease);
  }

  override next(): bigint {
    if (this.isLost) {
      throw new Error(
        `LeasedSnowflake: the lease on worker id ${this.workerId} is lost. Acquire a new one.`,
      );
    }
    if (now() >= this.lease.validUntil) throw this.notRenewed();
    return super.next();
  }

  /** Stops for good, and frees the worker id. */
  async release(): Promise<void> {
    this.isLost = true;
    await this.renewal.stop();
    await this.write(0, this.lastMs);
  }

  /** @internal */
  protected override moveTo(timeMs: number): void {
    if (timeMs > this.lease.reservedMs) throw this.notRenewed();
    super.moveTo(timeMs);
  }

  private async renew(): Promise<void> {
    const { lease } = this;
    const sentAt = now();
    const reservedMs = Math.max(
      lease.reservedMs,
      Math.floor(lease.clock()) + lease.ttlMs + RESERVE_AHEAD_MS,
    );
    if (await this.write(lease.ttlMs, reservedMs)) {
      lease.validUntil = sentAt + lease.ttlMs;
      lease.reservedMs = reservedMs;
    } else {
      this.isLost = true;
      void this.renewal.stop();
    }
  }

  private async write(ttlMs: number, reservedMs: number): Promise<boolean> {
    const { scripts, key, owner } = this.lease;
    return Number(await scripts.run(RENEW, [key], [owner, ttlMs, reservedMs, this.workerId])) === 1;
  }

  private notRenewed(): Error {
    return new Error(
      `LeasedSnowflake: the lease on worker id ${this.workerId} has not been renewed in time. Ids resume if it is.`,
    );
  }
}
