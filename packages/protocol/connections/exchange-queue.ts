import { LARGE_PAYLOAD_BYTES } from '../flow/flow-limits.js';
import type { Exchange } from './exchange.js';

/** Exchanges in the order of their arrival, each with its number in that order. */
class Line {
  readonly entries = new Map<Exchange, number>();
  /** Kept between reads: a new iterator would step over every deleted entry again. */
  private cursor: Iterator<Exchange, undefined> | undefined;
  private first: Exchange | undefined;

  get head(): Exchange | undefined {
    if (this.entries.size === 0) return (this.first = this.cursor = undefined);
    if (!this.first || !this.entries.has(this.first)) {
      this.first = (this.cursor ??= this.entries.keys()).next().value;
    }
    return this.first;
  }
}

/**
 * The exchanges that wait for room on a connection. Events, large requests and small requests can
 * wait for different things, so each kind keeps its own order, and holds up no other kind.
 */
export class ExchangeQueue {
  size = 0;
  private readonly lines = [new Line(), new Line(), new Line()];
  private arrivals = 0;

  add(exchange: Exchange): void {
    this.lineOf(exchange).entries.set(exchange, this.arrivals++);
    this.size++;
  }

  delete(exchange: Exchange): boolean {
    const wasQueued = this.size > 0 && this.lineOf(exchange).entries.delete(exchange);
    if (wasQueued) this.size--;
    return wasQueued;
  }

  /** Takes the oldest exchange that is first of its kind, and that `isWanted`. */
  take(isWanted: (exchange: Exchange) => boolean): Exchange | undefined {
    let oldest: Exchange | undefined;
    let oldestArrival = Infinity;
    for (const { head, entries } of this.lines) {
      if (!head || entries.get(head)! > oldestArrival || !isWanted(head)) continue;
      oldest = head;
      oldestArrival = entries.get(head)!;
    }
    if (oldest) this.delete(oldest);
    return oldest;
  }

  /** Takes exchanges, oldest first, for as long as `take` gives one. */
  takeAll(isWanted: (exchange: Exchange) => boolean): Exchange[] {
    const exchanges: Exchange[] = [];
    for (let next; (next = this.take(isWanted));) exchanges.push(next);
    return exchanges;
  }

  private lineOf({ isEvent, payloadBytes }: Exchange): Line {
    return this.lines[isEvent ? 0 : payloadBytes >= LARGE_PAYLOAD_BYTES ? 1 : 2];
  }
}
