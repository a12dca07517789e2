import type { Failure } from '../../protocol/index.js';
import { type Backoff, backoffMs } from '../backoff.js';
import type { Endpoint } from '../providers/endpoint.js';
import { lowestRanked, standingOf } from '../providers/provider-pool.js';
import type { HandlerSearch } from './handler-search.js';

/** An attempt that was sent and got no answer, so the handler may have run. */
export interface UnansweredAttempt {
  readonly reason: 'link-lost' | 'attempt-timeout';
  readonly endpoint: Endpoint;
  /** The store that holds the call's record, if there is one. */
  readonly storeId: Buffer;
  readonly failure: Failure;
  /** After this the first attempt's record may have expired, and a resend could run the handler again. */
  readonly resendBy: number;
}

/** What a call has learned from the attempts that failed, and so where its next one should go. */
export class RetryState {
  unanswered: UnansweredAttempt | undefined;
  resends = 0;
  lastRefusal: Failure | undefined;
  /** Whether the client's `BusyBudget` has just kept the call from being sent again. */
  isOutOfBudget = false;
  /** Providers that have refused since the last pause. */
  readonly busy = new Set<Endpoint>();
  /** Providers that have refused a resend because its record is not in their store. */
  readonly onOtherStore = new Set<Endpoint>();
  /** The pauses taken because every provider had refused. */
  pauses = 0;
  /** Set once a provider has answered `UNIMPLEMENTED`. */
  search: HandlerSearch | undefined;
  /** Providers that have been in `busy` at any time. */
  private readonly everBusy = new Set<Endpoint>();

  noteRefusal(endpoint: Endpoint, failure: Failure): void {
    this.lastRefusal = failure;
    // If no attempt has gone unanswered, 'other-store' means only that the provider's store has
    // just got a new identity, as after a flush. The provider can then be tried again, like a busy
    // one.
    const isOnOtherStore = failure.refusal === 'other-store' && this.unanswered !== undefined;
    if (isOnOtherStore) {
      this.onOtherStore.add(endpoint);
    } else {
      this.busy.add(endpoint);
      this.everBusy.add(endpoint);
    }
  }

  /** Whether a call that is searching for its handler has reason to wait for some provider. */
  get hasProviderToAwait(): boolean {
    if (this.unanswered && this.isWorthAwaiting(this.unanswered.endpoint)) return true;
    return this.everBusy.values().some((endpoint) => this.isWorthAwaiting(endpoint));
  }

  /** How long to wait before the busy providers are tried again. */
  nextPauseMs(backoff: Backoff): number {
    if (this.busy.size === 0 && !this.isOutOfBudget) return Infinity;
    this.pauses++;
    return backoffMs(backoff, this.pauses);
  }

  /**
   * The best providers for the next attempt: by rank, and within a rank by standing, which is 0 to
   * 3.
   */
  candidates(connected: readonly Endpoint[]): Endpoint[] {
    const best = lowestRanked(connected, (each) => 4 * this.rankOf(each) + standingOf(each));
    return this.search?.narrow(best) ?? best;
  }

  /** Whether a provider may hold the call's record, or has its handler and lacked only room. */
  private isWorthAwaiting(endpoint: Endpoint): boolean {
    const search = this.search!;
    if (search.isLackedBy(endpoint) || this.onOtherStore.has(endpoint)) return false;
    if (endpoint === this.unanswered?.endpoint) return true;
    return this.everBusy.has(endpoint) && search.isHandledByFull(endpoint);
  }

  /** Lower is better, and `Infinity` rules a provider out. */
  private rankOf(endpoint: Endpoint): number {
    if (this.busy.has(endpoint) || this.onOtherStore.has(endpoint)) return Infinity;
    const { unanswered, search } = this;
    if (search && !search.mayAsk(endpoint) && !this.isWorthAwaiting(endpoint)) return Infinity;
    if (!unanswered) return 0;
    if (!endpoint.connection?.keepsRecords) return Infinity;
    // A provider with another store runs a resend only if the handler is @Repeatable. Once one such
    // provider has refused, the handler is known not to be, so the others come last.
    if (!endpoint.connection.storeId.equals(unanswered.storeId))
      return this.onOtherStore.size > 0 ? 4 : 2;
    if (endpoint !== unanswered.endpoint) return 0;
    // An attempt that timed out is still open on this provider, so a second one there gains least.
    return unanswered.reason === 'link-lost' ? 1 : 3;
  }
}
