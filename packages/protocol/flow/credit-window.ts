import { performance } from 'node:perf_hooks';
import type { Borrower, CreditPool } from './credit-pool.js';
import { SMALL_WINDOW_BYTES, STREAM_WINDOW_BYTES } from './flow-limits.js';
import { MAX_WINDOW_BYTES } from './send-window.js';

/** The window is this many times what is read in a round trip. Credit is given a quarter at a time. */
const GAIN = 3;
/** The delay is the least of this many round trips. */
const SAMPLES = 8;
/** This much of a round trip may be the two processes' own work. */
const NOISE_MS = 5;
/** A sender that may be waiting hears of a read within this time. */
const PROGRESS_MS = 50;
/** A stream that takes this long over a quarter of its window has no use for one so large. */
const IDLE_MS = 1000;

export interface CreditLink {
  grant(bytes: number): void;
  /** Returns false if no ping can be sent. */
  measureRoundTrip(onPong: (roundTripMs: number) => void): boolean;
}

/**
 * The reader's side of a stream's credit. The sender may be one window ahead of the reader, at
 * first 1 MiB, and each quarter of a window that is read is granted again.
 *
 * With a round trip of 100 ms, 1 MiB would limit a stream to 10 MiB a second. So, as in gRPC, a
 * ping goes with a grant, and the window is sized by what is read before the pong. A quick reader
 * on a long link gets a large window, and a slow reader never does.
 *
 * Once the pool is spent, a stream starts with 16 KiB, and grows only if it is read quickly. And a
 * value that is larger than the window is then asked for only when the reader wants it, since any
 * credit at all would let the sender send the whole of it.
 */
export class CreditWindow implements Borrower {
  readonly firstBytes: number;
  /** What it has taken of the pool's `baseBytes`. */
  private baseBytes = 0;
  /** Whether credit is kept back until `onDemand`. */
  private isWithholding = false;
  private isReaderWaiting = false;
  /** When the latest pong came, and what had been read by then. */
  private lastPong = { at: performance.now(), readBytes: 0 };
  private extraBytes = 0;
  /** The credit for what has been read, and not yet been granted. Below zero while the window shrinks. */
  private owedBytes = 0;
  private readBytes = 0;
  private readonly roundTrips: number[] = [];
  private isMeasuring = false;
  private grantedAt = performance.now();
  private timer: NodeJS.Timeout | undefined;
  private isReleased = false;

  constructor(
    private readonly link: CreditLink,
    private readonly pool: CreditPool,
  ) {
    this.firstBytes = this.tryReserve(STREAM_WINDOW_BYTES)
      ? STREAM_WINDOW_BYTES
      : SMALL_WINDOW_BYTES;
  }

  onRead(cost: number): void {
    this.readBytes += cost;
    this.owedBytes += cost;
    this.isReaderWaiting = false;
    if (this.isReleased) return;
    // The next value is taken to be as large as this one.
    const isOversized = cost > this.firstBytes + this.extraBytes;
    const usualBytes = this.firstBytes === STREAM_WINDOW_BYTES ? STREAM_WINDOW_BYTES : 0;
    this.isWithholding = !this.tryReserve(isOversized ? cost - this.extraBytes : usualBytes);
    if (!this.isWithholding) this.grantIfDue();
  }

  /** The reader is waiting for a value that has not come. */
  onDemand(): void {
    this.isReaderWaiting = true;
    if (!this.isWithholding || this.isReleased) return;
    this.isWithholding = false;
    this.grantIfDue();
  }

  /**
   * Sends a grant within `PROGRESS_MS`, however little has been read. A sender that is out of
   * credit knows only from grants that a slow reader is still at work, and would otherwise give up
   * on it.
   */
  reportProgress(): void {
    if (this.timer) return;
    const waitMs = this.grantedAt + PROGRESS_MS - performance.now();
    if (waitMs <= 0) return this.grant();
    this.timer = setTimeout(() => {
      this.timer = undefined;
      this.grant();
    }, waitMs).unref();
  }

  /**
   * The credit that is already with the sender is no longer counted, and is not renewed as it is
   * used. So this is only for a window that is no larger than the usual first one.
   */
  shrinkIfIdle(timeMs: number): void {
    const isIdle = this.isReaderWaiting && timeMs - this.lastPong.at > IDLE_MS;
    if (isIdle && this.firstBytes + this.extraBytes <= STREAM_WINDOW_BYTES) this.resize(0);
  }

  /** No more values will come. */
  release(): void {
    this.isReleased = true;
    clearTimeout(this.timer);
    this.timer = undefined;
    this.resize(0);
    this.tryReserve(0);
  }

  /** Sets its share of the pool's `baseBytes` to `bytes`, if the pool has that much. */
  private tryReserve(bytes: number): boolean {
    const moreBytes = bytes - this.baseBytes;
    if (moreBytes > this.pool.baseBytes) return false;
    this.pool.baseBytes -= moreBytes;
    this.baseBytes += moreBytes;
    return true;
  }

  private grantIfDue(): void {
    if (this.owedBytes < (this.firstBytes + this.extraBytes) / 4) return;
    this.grant();
    if (!this.isMeasuring) this.measure();
  }

  /** Grants at least one byte, since on the wire a grant of 0 means that no more is wanted. */
  private grant(): void {
    const bytes = this.isWithholding ? 1 : Math.max(this.owedBytes, 1);
    this.owedBytes -= bytes;
    this.grantedAt = performance.now();
    this.link.grant(bytes);
  }

  private measure(): void {
    const { readBytes, roundTrips } = this;
    this.isMeasuring = this.link.measureRoundTrip((roundTripMs) => {
      this.isMeasuring = false;
      if (this.isReleased || roundTripMs <= 0) return;
      roundTrips.push(roundTripMs);
      if (roundTrips.length > SAMPLES) roundTrips.shift();
      const forPace = this.takePaceSample(roundTripMs);
      if (roundTrips.length === 1) return;
      const rate = (this.readBytes - readBytes) / roundTripMs;
      const forLink = GAIN * rate * (Math.min(...roundTrips) - NOISE_MS);
      const wanted = Math.min(Math.max(forLink, forPace), MAX_WINDOW_BYTES);
      if (wanted - this.firstBytes - this.extraBytes > this.pool.growthBytes) this.pool.reclaim();
      const most = this.extraBytes + this.pool.growthBytes;
      // It shrinks by degrees, since one round trip may have been a hiccup.
      this.resize(
        Math.floor(Math.min(Math.max(wanted - this.firstBytes, 0.875 * this.extraBytes), most)),
      );
      if (this.owedBytes >= this.firstBytes / 4) this.grant();
    });
  }

  /**
   * The window, up to the usual first one, that would keep up with the reading since the last pong.
   * A small window holds a quick reader back even on a link that has next to no delay.
   */
  private takePaceSample(roundTripMs: number): number {
    const { lastPong, readBytes } = this;
    const at = performance.now();
    this.lastPong = { at, readBytes };
    const rate = (readBytes - lastPong.readBytes) / Math.max(at - lastPong.at, roundTripMs);
    return Math.min(GAIN * rate * Math.max(roundTripMs, NOISE_MS), STREAM_WINDOW_BYTES);
  }

  private resize(extraBytes: number): void {
    this.owedBytes += extraBytes - this.extraBytes;
    this.pool.growthBytes -= extraBytes - this.extraBytes;
    this.extraBytes = extraBytes;
    if (extraBytes > 0) this.pool.borrowers.add(this);
    else this.pool.borrowers.delete(this);
  }
}
