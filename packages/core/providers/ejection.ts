import { type Backoff, backoffMs, type Random } from '../backoff.js';

const FAILURES_TO_EJECT = 5;
const EJECTION_TIME: Backoff = { firstMs: 1000, maxMs: 30_000 };

/** Decides when a provider has failed often enough, at the transport level, to be left out. */
export class Ejection {
  isEjected = false;
  private failures = 0;
  /** Ejections and failed probes since the last answered call. */
  private strikes = 0;

  get isDue(): boolean {
    return !this.isEjected && this.failures >= FAILURES_TO_EJECT;
  }

  /** Any answer counts, a handler's error too. */
  recordAnswer(): void {
    this.failures = 0;
    this.strikes = 0;
  }

  recordFailure(): void {
    if (!this.isEjected) this.failures++;
  }

  /** Returns how long to wait before probing. */
  eject(random?: Random): number {
    this.isEjected = true;
    this.strikes++;
    return backoffMs(EJECTION_TIME, this.strikes, random);
  }

  /**
   * The provider has answered a ping, which does not show that it can serve calls. So one more
   * failure, before any answer, ejects it again.
   */
  restore(): void {
    this.isEjected = false;
    this.failures = FAILURES_TO_EJECT - 1;
  }
}
