import { CallTable } from './call-table.js';
import type { Exchange } from './exchange.js';

/**
 * What a connection shares with those that it has replaced for their age. They may all lead to one
 * provider, so together they keep to its limit on calls, and keep their events in order.
 */
export interface Subchannel<Connection> {
  latest: Connection;
  calls: number;
  unacknowledgedEvents: number;
}

/** The exchanges that a connection has sent, and what they count against its limits. */
export class InFlight<Connection> extends CallTable<Exchange> {
  bytes = 0;
  lastEventId = 0;
  /** The events that have been neither acknowledged nor refused. */
  readonly unacknowledged = new Set<number>();

  constructor(public subchannel: Subchannel<Connection>) {
    super();
  }

  get hasEventsOnOlderConnection(): boolean {
    return this.subchannel.unacknowledgedEvents > this.unacknowledged.size;
  }

  override add(exchange: Exchange): void {
    super.add(exchange);
    this.subchannel.calls++;
    this.bytes += exchange.payloadBytes;
    if (!exchange.isEvent) return;
    this.lastEventId = exchange.id;
    this.unacknowledged.add(exchange.id);
    this.subchannel.unacknowledgedEvents++;
  }

  /**
   * A stream has given its first value. It may last for days, so its request's bytes stop counting
   * now. An event's go on counting after it is acknowledged, since the provider holds its payload
   * until its handlers are done.
   */
  onFirstReply(exchange: Exchange): void {
    if (exchange.isEvent) return this.acknowledge(exchange.id);
    this.bytes -= exchange.payloadBytes;
    exchange.payloadBytes = 0;
  }

  override take(id: number): Exchange | undefined {
    const exchange = super.take(id);
    if (!exchange) return undefined;
    this.subchannel.calls--;
    this.bytes -= exchange.payloadBytes;
    if (exchange.isEvent) this.acknowledge(id);
    return exchange;
  }

  private acknowledge(eventId: number): void {
    if (this.unacknowledged.delete(eventId)) this.subchannel.unacknowledgedEvents--;
  }
}
