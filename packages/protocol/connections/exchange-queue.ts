import { LARGE_PAYLOAD_BYTES } from '../flow/flow-limits.js';
import { LinkedList } from '../linked-list.js';
import type { Exchange } from './exchange.js';

/**
 * The exchanges that wait for room on a connection. Events, large requests and small requests can
 * wait for different things, so each kind keeps its own order, and holds up no other kind.
 */
export class ExchangeQueue {
  size = 0;
  private readonly lines = [0, 1, 2].map(() => new LinkedList<Exchange>());
  private arrivals = 0;

  add(exchange: Exchange): void {
    this.arrivals++;
    exchange.queuedAs = this.arrivals;
    this.lineOf(exchange).add(exchange);
    this.size++;
  }

  delete(exchange: Exchange): boolean {
    if (exchange.queuedAs === 0) return false;
    exchange.queuedAs = 0;
    this.lineOf(exchange).remove(exchange);
    this.size--;
    return true;
  }

  /** Takes the oldest exchange that is first of its kind, and that `isWanted`. */
  take(isWanted: (exchange: Exchange) => boolean): Exchange | undefined {
    let oldest: Exchange | undefined;
    for (const { first } of this.lines) {
      const isOlder = first && (!oldest || first.queuedAs < oldest.queuedAs);
      if (isOlder && isWanted(first)) oldest = first;
    }
    if (oldest) this.delete(oldest);
    return oldest;
  }

  /** Takes exchanges, oldest first, for as long as `take` gives one. */
  takeAll(isWanted: (exchange: Exchange) => boolean): Exchange[] {
    const exchanges: Exchange[] = [];
    for (let next = this.take(isWanted); next; next = this.take(isWanted)) exchanges.push(next);
    return exchanges;
  }

  private lineOf({ isEvent, payloadBytes }: Exchange): LinkedList<Exchange> {
    return this.lines[isEvent ? 0 : payloadBytes >= LARGE_PAYLOAD_BYTES ? 1 : 2];
  }
}
