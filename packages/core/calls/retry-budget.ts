const RETRIES_PER_CALL = 0.2;
const RETRIES_PER_SECOND = 10;
const WINDOW_SECONDS = 10;

/**
 * Keeps retries from multiplying an outage: over the last ten seconds they may come to 20% of the
 * calls, plus 10 a second so that a quiet client can retry too.
 */
export class RetryBudget {
  /** What each of the last seconds earned, less what it spent. */
  private readonly balances = new Float64Array(WINDOW_SECONDS);
  private second = 0;

  recordCall(timeMs: number): void {
    this.balances[this.advance(timeMs)] += RETRIES_PER_CALL;
  }

  /** Returns whether a retry may be made, and charges for it if so. */
  tryRetry(timeMs: number): boolean {
    const index = this.advance(timeMs);
    const balance = this.balances.reduce(
      (sum, part) => sum + part,
      RETRIES_PER_SECOND * WINDOW_SECONDS,
    );
    // Fifths do not add up exactly in binary.
    if (balance < 1 - 1e-6) return false;
    this.balances[index]--;
    return true;
  }

  private advance(timeMs: number): number {
    const second = Math.floor(timeMs / 1000);
    for (let stale = Math.min(second - this.second, WINDOW_SECONDS); stale > 0; stale--) {
      this.balances[(this.second + stale) % WINDOW_SECONDS] = 0;
    }
    this.second = second;
    return second % WINDOW_SECONDS;
  }
}
