import { getHeapStatistics } from 'node:v8';
import { now } from '../../../core/index.js';

const FIRST_MAX_VALUES = 16;
/** How long the source waits for all of its values to come out, before the limit on values is doubled. */
const VALUES_WAIT_MS = 100;

/** What the interceptors may hold, as it would be encoded. */
const MAX_BYTES = 64 * 1024 * 1024;
const VALUE_OVERHEAD_BYTES = 64;
/** How long nothing must come out at `MAX_BYTES`, before the values may be taken for dropped. */
const FIRST_SILENCE_MS = 5000;
/** Enough silence if as many values have come out as went in, only smaller ones. */
const SHORT_SILENCE_MS = 250;
/** Values that were taken for dropped are being held after all, if the process grows by this much. */
const MAX_GROWTH_BYTES = 2 * MAX_BYTES;
const GIVE_UP_MS = 60_000;

/**
 * Counts the values of a stream that have gone into the interceptors and have not come out, so that the
 * source does not run far ahead of a slow one, such as `concatMap((row) => audit(row))`.
 *
 * Counts cannot tell that from an interceptor that drops or sums up values, such as `filter` or `count`,
 * which gives nothing until the source goes on. So neither limit makes the source wait for ever:
 *
 * - The limit on values starts at 16, and doubles whenever they have not all come out within 100 ms.
 * - At 64 MiB the source waits while anything is coming out. After a silence the values are taken for
 *   dropped, but only for as long as the memory of the process bears that out.
 */
export class InterceptorBacklog {
  private values = 0;
  private bytes = 0;
  private maxValues = FIRST_MAX_VALUES;
  private latestValueBytes = 0;
  private silenceMs = FIRST_SILENCE_MS;
  /** The memory in use when values were first taken for dropped. */
  private baselineBytes: number | undefined;
  /** Whether a value has ever come out later than the moment at which one went in. */
  private isAsynchronous = false;
  private isClosed = false;
  private wake: (() => void) | undefined;

  constructor(private readonly memoryInUse: () => number = heapAndBuffers) {}

  get isFull(): boolean {
    return this.values >= this.maxValues || this.bytes >= MAX_BYTES;
  }

  /** A value has gone in, and nothing came out for it at once. */
  onHeld(bytes: number): void {
    this.latestValueBytes = bytes + VALUE_OVERHEAD_BYTES;
    this.values++;
    this.bytes += this.latestValueBytes;
  }

  /** A value has come out in the moment at which one went in. */
  onPassedThrough(): void {
    if (this.isAsynchronous) return;
    // This value has overtaken the earlier ones, and no interceptor has ever kept one, so they were dropped.
    this.clear();
    this.baselineBytes = undefined;
  }

  /** A value has come out later. */
  onReleased(bytes: number): void {
    this.isAsynchronous = true;
    this.values = Math.max(this.values - 1, 0);
    // An interceptor may cut a page into rows, and one row must not free the room of the whole page.
    const freedBytes = Math.min(bytes + VALUE_OVERHEAD_BYTES, this.latestValueBytes);
    this.bytes = Math.max(this.bytes - freedBytes, 0);
    this.wake?.();
  }

  close(): void {
    this.isClosed = true;
    this.wake?.();
  }

  /** Resolves to true when the source may go on, or to false if the interceptors hold too much for too long. */
  async waitForRoom(): Promise<boolean> {
    if (this.values >= this.maxValues) await this.waitForValues();
    let silentSince = now();
    while (this.bytes >= MAX_BYTES && !this.isClosed) {
      const isEachAnswered = this.values === 0;
      const waitMs = isEachAnswered ? SHORT_SILENCE_MS : this.silenceMs;
      if (await this.hearsWithin(waitMs)) silentSince = now();
      else if (isEachAnswered) this.clear();
      else if (!this.hasMemoryGrown()) this.takeForDropped();
      else if (now() - silentSince >= GIVE_UP_MS) return false;
      else if (await this.hearsWithin(SHORT_SILENCE_MS)) silentSince = now();
    }
    return true;
  }

  private async waitForValues(): Promise<void> {
    const endsAt = now() + VALUES_WAIT_MS;
    while (this.values > 0 && !this.isClosed) {
      if (await this.hearsWithin(endsAt - now())) continue;
      this.maxValues *= 2;
      return;
    }
  }

  /** Each wait is half as long as the last, so a stream that is summed up loses 10 s at most in all. */
  private takeForDropped(): void {
    this.silenceMs /= 2;
    this.clear();
  }

  private hasMemoryGrown(): boolean {
    const usedBytes = this.memoryInUse();
    this.baselineBytes ??= usedBytes;
    return usedBytes - this.baselineBytes >= MAX_GROWTH_BYTES;
  }

  private clear(): void {
    this.values = 0;
    this.bytes = 0;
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

function heapAndBuffers(): number {
  const { used_heap_size: heapBytes, external_memory: bufferBytes } = getHeapStatistics();
  return heapBytes + bufferBytes;
}
