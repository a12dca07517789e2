import type { Failure } from '../../protocol/index.js';
import type { Endpoint } from '../providers/endpoint.js';
import { lowestRanked, standingOf } from '../providers/provider-pool.js';

/** An attempt that was sent and got no answer, so the handler may have run. */
export interface Doubt {
  readonly reason: 'link-lost' | 'attempt-timeout';
  readonly endpoint: Endpoint;
  /** The store that holds the call's record, if there is one. */
  readonly storeId: Buffer;
  readonly failure: Failure;
}

/** What a call has learned from the attempts that failed, and so where its next one should go. */
export class Detour {
  doubt: Doubt | undefined;
  resends = 0;
  /** The pauses taken because every provider had refused. */
  pauses = 0;
  lastRefusal: Failure | undefined;
  /** Providers that have refused since the last pause. */
  readonly busy = new Set<Endpoint>();
  /** Providers that have refused a resend because its record is not in their store. */
  readonly strangers = new Set<Endpoint>();

  candidates(connected: readonly Endpoint[]): Endpoint[] {
    return lowestRanked(connected, (endpoint) => 4 * this.rankOf(endpoint) + standingOf(endpoint));
  }

  private rankOf(endpoint: Endpoint): number {
    if (this.busy.has(endpoint) || this.strangers.has(endpoint)) return Infinity;
    const { doubt } = this;
    if (!doubt) return 0;
    // Another store's provider runs a resend only for a repeatable handler. One try tells.
    if (!endpoint.connection?.storeId.equals(doubt.storeId)) return this.strangers.size > 0 ? 4 : 2;
    if (endpoint !== doubt.endpoint) return 0;
    // An attempt that timed out is still listening there, so going back adds least.
    return doubt.reason === 'link-lost' ? 1 : 3;
  }
}
