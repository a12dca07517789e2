import type { Failure } from '../../failure.js';
import type { FrameScheduler } from '../../flow/frame-scheduler.js';
import { MAX_CALL_ID, RequestFlag } from '../../frames/frame.js';
import type { Connection } from '../connection.js';
import { ExchangeQueue } from '../exchange-queue.js';
import type { Exchange } from '../exchange.js';
import type { InFlight } from '../in-flight.js';
import { SendRoom } from './send-room.js';

export interface OutboxLink extends Pick<Connection, 'backlogBytes' | 'hasFlowControl' | 'write'> {
  /** The server's limit, as last announced. */
  readonly maxConcurrentCalls: number;
  /** Called when the last id has been used. */
  retire(): void;
}

/**
 * A connection's exchanges until they are sent. Each waits here for room, and is then given its id and
 * moved to `InFlight`. So whatever is still here has certainly not run, and can go to another provider.
 */
export class Outbox {
  private readonly queued = new ExchangeQueue();
  private readonly room: SendRoom;
  private lastId = 0;

  constructor(
    private readonly link: OutboxLink,
    private readonly scheduler: FrameScheduler,
    private readonly sent: InFlight<unknown>,
  ) {
    this.room = new SendRoom(link, scheduler, sent);
  }

  get size(): number {
    return this.queued.size;
  }

  /** Sends an exchange if it has room and none is queued. Returns whether it did. */
  trySend(exchange: Exchange): boolean {
    if (this.queued.size > 0 || !this.hasRoomFor(exchange)) return false;
    this.transmit(exchange);
    return true;
  }

  add(exchange: Exchange): void {
    this.queued.add(exchange);
  }

  /** Returns whether the exchange was queued. */
  delete(exchange: Exchange): boolean {
    return this.queued.delete(exchange);
  }

  /** Sends the queued exchanges that have room. */
  sendQueued(): void {
    while (this.queued.size > 0) {
      const exchange = this.queued.take((each) => this.hasRoomFor(each));
      if (!exchange) return;
      this.transmit(exchange);
    }
  }

  /** Empties the queue, and gives what it held, oldest first. */
  takeAll(): Exchange[] {
    return this.queued.takeAll(() => true);
  }

  /** Fails queued exchanges as not run, oldest first. One that is queued again meanwhile stays. */
  handBack(isMeant: (exchange: Exchange) => boolean, failure: Failure): void {
    for (const exchange of this.queued.takeAll(isMeant)) exchange.onFailure(failure);
  }

  private hasRoomFor(exchange: Exchange): boolean {
    return this.room.fits(exchange, this.link.maxConcurrentCalls);
  }

  private transmit(exchange: Exchange): void {
    const { link, scheduler, sent } = this;
    this.lastId++;
    const id = this.lastId;
    exchange.id = id;
    const follows = exchange.isEvent && sent.unacknowledged.size > 0;
    sent.add(exchange);
    const frame = exchange.toFrame();
    if (follows) frame.flags |= RequestFlag.Follows;
    if (link.hasFlowControl) {
      if (exchange.hasInput) scheduler.open(id, 0);
      scheduler.sendRequest(frame);
    } else {
      frame.flags &= RequestFlag.Confirm;
      link.write(frame);
    }
    if (id === MAX_CALL_ID) link.retire();
  }
}
