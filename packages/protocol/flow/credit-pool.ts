import { performance } from 'node:perf_hooks';

const RECLAIM_EVERY_MS = 250;

export interface Borrower {
  /** Gives back what it has grown by, if it has had no use for that of late. */
  shrinkIfIdle(timeMs: number): void;
}

/**
 * The credit that a group of streams, such as one client's, has to share. A sender may use all the
 * credit that it was ever given, so this is what bounds their memory if they all pause at once.
 */
export class CreditPool {
  /** What is left for windows to grow by. */
  growthBytes = 64 * 1024 * 1024;
  /** The windows that have grown. */
  readonly borrowers = new Set<Borrower>();
  private reclaimedAt = -Infinity;

  /** `baseBytes` is what is left for first windows of full size, and for values that outsize theirs. */
  constructor(public baseBytes: number = 128 * 1024 * 1024) {}

  /**
   * Say 1,000 subscriptions have each begun with a snapshot, and are now quiet. What their windows
   * grew by would otherwise leave a download stuck with the smallest window.
   */
  reclaim(): void {
    const time = performance.now();
    if (time - this.reclaimedAt < RECLAIM_EVERY_MS) return;
    this.reclaimedAt = time;
    for (const borrower of this.borrowers) borrower.shrinkIfIdle(time);
  }
}
