import { performance } from 'node:perf_hooks';
import { STREAM_WINDOW_BYTES } from './flow-limits.js';
import { MAX_WINDOW_BYTES } from './send-window.js';

/** The window is this many times what is read in a round trip. Credit is given a quarter at a time. */
const GAIN = 3;
/** The delay is the least of this many round trips. */
const SAMPLES = 8;
/** This much of a round trip may be the two processes' own work. */
const NOISE_MS = 5;
/** A sender that may be waiting hears of a read within this time. */
const PROGRESS_MS = 50;

/**
 * The bytes that a group of streams, such as one client's, may add to their first windows between
 * them.
 */
export class CreditPool {
  freeBytes = 64 * 1024 * 1024;
}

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
 */
export class CreditWindow {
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
    private readonly firstBytes: number = STREAM_WINDOW_BYTES,
  ) {}

  onRead(cost: number): void {
    this.readBytes += cost;
    this.owedBytes += cost;
    if (this.isReleased || this.owedBytes < (this.firstBytes + this.extraBytes) / 4) return;
    this.grant();
    if (!this.isMeasuring && this.firstBytes === STREAM_WINDOW_BYTES) this.measure();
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

  /** No more values will come. */
  release(): void {
    this.isReleased = true;
    clearTimeout(this.timer);
    this.timer = undefined;
    this.resize(0);
  }

  /** Grants at least one byte, since on the wire a grant of 0 means that no more is wanted. */
  private grant(): void {
    const bytes = Math.max(this.owedBytes, 1);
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
      if (roundTrips.length === 1) return;
      const rate = (this.readBytes - readBytes) / roundTripMs;
      const wanted = Math.min(GAIN * rate * (Math.min(...roundTrips) - NOISE_MS), MAX_WINDOW_BYTES);
      const most = this.extraBytes + this.pool.freeBytes;
      // It shrinks by degrees, since one round trip may have been a hiccup.
      this.resize(
        Math.floor(Math.min(Math.max(wanted - this.firstBytes, 0.875 * this.extraBytes), most)),
      );
      if (this.owedBytes >= this.firstBytes / 4) this.grant();
    });
  }

  private resize(extraBytes: number): void {
    this.owedBytes += extraBytes - this.extraBytes;
    this.pool.freeBytes -= extraBytes - this.extraBytes;
    this.extraBytes = extraBytes;
  }
}
