import { now } from '../../../core/index.js';
import { MemoryWatch } from './memory-watch.js';

const FIRST_MAX_VALUES = 16;
/** How long the source waits for all of its values to come out, before the limit on values is raised. */
const VALUES_WAIT_MS = 100;

/** What the interceptors may hold, as it would be encoded. */
const MAX_BYTES = 64 * 1024 * 1024;
const VALUE_OVERHEAD_BYTES = 64;
/** How long the source first waits at `MAX_BYTES` with no progress, before the values may be taken for dropped. */
const FIRST_PATIENCE_MS = 5000;
/** Less than this is no progress. It may be only a heartbeat that an interceptor merges into the stream. */
const PROGRESS_BYTES = 1024 * 1024;
const MIN_SILENCE_MS = 250;
const POLL_MS = 50;
const GIVE_UP_MS = 60_000;

/**
 * Counts the values of a stream that have gone into the interceptors and have not come out, so that the
 * source does not run far ahead of a slow one, such as `concatMap((row) => audit(row))`.
 *
 * Counts cannot tell that from an interceptor that drops or sums up values, such as `filter` or `count`,
 * which gives nothing until the source goes on. So neither limit makes the source wait for ever:
 *
 * - The limit on values starts at 16, and is raised whenever they have not all come out within 100 ms.
 * - At 64 MiB the source waits while the interceptors make progress. If they make none, the values are
 *   taken for dropped, for as long as the memory of the process bears that out.
 */
export class InterceptorBacklog {
  private values = 0;
  private bytes = 0;
  private maxValues = FIRST_MAX_VALUES;
  private latestValueBytes = 0;
  private patienceMs = FIRST_PATIENCE_MS;
  /** The time that the source has waited at `MAX_BYTES`, and what has come out, since the last progress. */
  private stall = { waitedMs: 0, freedBytes: 0 };
  /** Undefined until a value has come out later than the moment at which one went in. */
  private lastReleaseAt: number | undefined;
  private longestGapMs = 0;
  private isClosed = false;
  private wake: (() => void) | undefined;

  constructor(private readonly memory: MemoryWatch = new MemoryWatch(MAX_BYTES)) {}

  get isFull(): boolean {
    return this.values >= this.maxValues || this.bytes >= MAX_BYTES;
  }

  /** A value has gone in, and nothing came out for it at once. */
  onHeld(bytes: number): void {
    this.latestValueBytes = bytes + VALUE_OVERHEAD_BYTES;
    this.values++;
    this.bytes += this.latestValueBytes;
    if (this.bytes >= PROGRESS_BYTES) this.memory.start();
  }

  /** A value has come out in the moment at which one went in. */
  onPassedThrough(): void {
    // It has overtaken the earlier ones. If no interceptor has ever kept a value, they were dropped.
    if (this.lastReleaseAt === undefined) this.clear();
  }

  /** A value has come out later. `items` is its length if it is an array, as `bufferTime` gives, and else 1. */
  onReleased(bytes: number, items: number): void {
    const time = now();
    this.longestGapMs = Math.max(this.longestGapMs, time - (this.lastReleaseAt ?? time));
    this.lastReleaseAt = time;
    this.values = Math.max(this.values - 1, 0);
    // A row of a page must not free the room of the whole page, nor a row that has grown that of several.
    const freedBytes = Math.min(
      bytes + items * VALUE_OVERHEAD_BYTES,
      items * this.latestValueBytes,
    );
    this.bytes = Math.max(this.bytes - freedBytes, 0);
    this.stall.freedBytes += freedBytes;
    if (this.stall.freedBytes >= PROGRESS_BYTES) this.stall = { waitedMs: 0, freedBytes: 0 };
    this.wake?.();
  }

  close(): void {
    this.isClosed = true;
    this.wake?.();
  }

  /** Resolves to true when the source may go on, or to false if the interceptors hold too much for too long. */
  async waitForRoom(): Promise<boolean> {
    if (this.values >= this.maxValues) await this.waitForValues();
    const startedAt = now();
    while (this.bytes >= MAX_BYTES && !this.isClosed) {
      const silentMs = now() - Math.max(this.lastReleaseAt ?? 0, startedAt);
      if (this.hasAnsweredAll(silentMs)) this.clear();
      else if (this.stall.waitedMs >= this.patienceMs && !this.memory.hasKeptGrowing())
        this.takeForDropped();
      else if (silentMs >= GIVE_UP_MS) return false;
      else await this.waitAtLimit();
    }
    return true;
  }

  /** As many values have come out as went in, only smaller, and the pause is too long for more to follow. */
  private hasAnsweredAll(silentMs: number): boolean {
    return this.values === 0 && silentMs >= Math.max(MIN_SILENCE_MS, 4 * this.longestGapMs);
  }

  private async waitAtLimit(): Promise<void> {
    const { stall } = this;
    const startedAt = now();
    await this.hearsWithin(POLL_MS);
    stall.waitedMs += now() - startedAt;
  }

  private async waitForValues(): Promise<void> {
    const { values } = this;
    const endsAt = now() + VALUES_WAIT_MS;
    while (this.values > 0 && !this.isClosed) {
      if (await this.hearsWithin(endsAt - now())) continue;
      // If nothing at all has come out, as behind `toArray`, further waits would only add to the latency.
      this.maxValues *= this.values === values ? 64 : 2;
      return;
    }
  }

  /** Each wait is half as long as the last, so a stream that is summed up loses about 10 s at most in all. */
  private takeForDropped(): void {
    this.patienceMs /= 2;
    this.memory.mark();
    this.clear();
  }

  private clear(): void {
    this.values = 0;
    this.bytes = 0;
    this.stall.waitedMs = 0;
    // The source's own pause is not a gap that the interceptors have made.
    this.lastReleaseAt &&= now();
  }

  /** Resolves to true when a value comes out or the stream is closed, and to false after `ms`. */
  private hearsWithin(ms: number): Promise<boolean> {
    return new Promise((resolve) => {
      const timer = setTimeout(() => resolve(false), Math.max(ms, 0));
      this.wake = (): void => {
        clearTimeout(timer);
        resolve(true);
      };
    });
  }
}
