import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Backoff, backoffMs } from '../backoff.js';
import type { Claim, ClaimResult, IdempotencyStore, MaybePromise } from './idempotency-store.js';

/** How often a duplicate asks whether the first run has ended. */
const POLL: Backoff = { firstMs: 4, maxMs: 200 };

/** `'running'` is final only for a bidder that has stopped waiting. */
export type Verdict = ClaimResult | { readonly state: 'store-failed' };

export interface Bidder {
  /** Whether the bidder no longer wants an answer. */
  readonly isCancelled: boolean;
}

/**
 * A server's dealings with its store: it waits out a first run, and renews the leases that it
 * holds. Nothing here throws, and a store that answers at once costs no promise.
 */
export class ClaimKeeper {
  private readonly ownerPrefix = randomBytes(9).toString('base64url');
  private ownerCount = 0;
  private renewal: NodeJS.Timeout | undefined;

  /** `listHeld` gives the claims that have been won and are not yet completed or released. */
  constructor(
    private readonly store: IdempotencyStore,
    private readonly listHeld: () => readonly Claim[],
    private readonly onError: (error: unknown) => void,
  ) {}

  newOwner(): string {
    return this.ownerPrefix + ++this.ownerCount;
  }

  /** After `'claimed'`, the caller must `complete` or `release`. */
  acquire(claim: Claim, bidder: Bidder): MaybePromise<Verdict> {
    const verdict = this.bid(claim);
    return verdict instanceof Promise || verdict.state === 'running'
      ? this.waitOut(verdict, claim, bidder)
      : verdict;
  }

  complete(claim: Claim, outcome: Buffer | undefined): MaybePromise<void> {
    return this.guarded(() => this.store.complete(claim, outcome), undefined);
  }

  release(claim: Claim): MaybePromise<void> {
    return this.guarded(() => this.store.release(claim), undefined);
  }

  private async waitOut(
    first: MaybePromise<Verdict>,
    claim: Claim,
    bidder: Bidder,
  ): Promise<Verdict> {
    let verdict = await first;
    for (let polls = 1; verdict.state === 'running'; polls++) {
      await sleep(backoffMs(POLL, polls));
      if (bidder.isCancelled) break;
      verdict = await this.bid(claim);
    }
    return verdict;
  }

  private bid(claim: Claim): MaybePromise<Verdict> {
    const verdict = this.guarded<Verdict>(() => this.store.claim(claim), STORE_FAILED);
    return verdict instanceof Promise
      ? verdict.then((settled) => this.keepRenewing(settled))
      : this.keepRenewing(verdict);
  }

  private keepRenewing(verdict: Verdict): Verdict {
    if (verdict.state === 'claimed') {
      this.renewal ??= setInterval(() => this.renew(), this.store.leaseMs / 3).unref();
    }
    return verdict;
  }

  private renew(): void {
    const held = this.listHeld();
    for (const claim of held) void this.guarded(() => this.store.renew(claim), undefined);
    if (held.length > 0) return;
    clearInterval(this.renewal);
    this.renewal = undefined;
  }

  private guarded<T>(operation: () => MaybePromise<T>, fallback: T): MaybePromise<T> {
    try {
      const result = operation();
      if (typeof (result as Partial<Promise<T>> | undefined)?.then !== 'function') return result;
      return Promise.resolve(result).catch((error: unknown) => {
        this.onError(error);
        return fallback;
      });
    } catch (error) {
      this.onError(error);
      return fallback;
    }
  }
}

const STORE_FAILED: Verdict = { state: 'store-failed' };
