import type { Failure } from '../../protocol/index.js';

const FIRST_TOKENS = 30;
const MAX_TOKENS = 100;
const TOKENS_PER_CALL = 0.2;
const TOKENS_PER_MS = 0.01;
/** How long a fleet counts as full after every provider has refused one call. */
const FULL_MS = 250;
/** Patterns beyond this many share one budget. */
const MAX_PATTERNS = 256;

/**
 * Keeps refused calls from flooding a fleet that is full. Sending a refused call again costs a
 * token, and a client earns 10 tokens a second, plus one for each five new calls.
 *
 * Say 1,000 calls wait for three providers that are all full. Together they are sent again only
 * about ten times a second. When a provider at last takes one, that earns four tokens, which is
 * more than trying all three costs. So the waiting calls speed up as soon as there is room.
 */
export class BusyBudget {
  private tokens = FIRST_TOKENS;
  private filledAt: number | undefined;
  private fullAt = -Infinity;

  recordCall(): void {
    this.earn(TOKENS_PER_CALL);
  }

  recordTaken(providers: number): void {
    this.earn(providers + 1);
  }

  recordFull(timeMs: number): void {
    this.fullAt = timeMs;
  }

  isFleetFull(timeMs: number): boolean {
    return timeMs - this.fullAt < FULL_MS;
  }

  /** Returns whether a call may be sent again, and charges for it if so. */
  trySpend(timeMs: number): boolean {
    this.earn((timeMs - (this.filledAt ?? timeMs)) * TOKENS_PER_MS);
    this.filledAt = timeMs;
    if (this.tokens < 1) return false;
    this.tokens--;
    return true;
  }

  private earn(tokens: number): void {
    this.tokens = Math.min(this.tokens + tokens, MAX_TOKENS);
  }
}

/**
 * A client's budgets: one for providers that are full, and one for each pattern that has been
 * refused on its own account. With a single budget, a flood of reports that are over their handler's
 * limit would spend it all, and a payment that was refused once would wait behind them.
 */
export class BusyBudgets {
  private readonly whole = new BusyBudget();
  private readonly patterns = new Map<string, BusyBudget>();
  private readonly otherPatterns = new BusyBudget();

  recordCall(pattern: string): void {
    this.whole.recordCall();
    if (this.patterns.size > 0) (this.patterns.get(pattern) ?? this.otherPatterns).recordCall();
  }

  /** The budget that pays for sending a call again after this refusal. */
  after(refusal: Failure | undefined, pattern: string): BusyBudget {
    if (!refusal?.isPartial) return this.whole;
    if (!this.patterns.has(pattern) && this.patterns.size < MAX_PATTERNS)
      this.patterns.set(pattern, new BusyBudget());
    return this.patterns.get(pattern) ?? this.otherPatterns;
  }
}
