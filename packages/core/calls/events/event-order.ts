import { type Linked, LinkedList } from '../../../protocol/index.js';

/** While it recovers from a refusal, a client has at most this many events on their way. */
const MAX_WINDOW = 128;

export interface OrderedEvent extends Linked<OrderedEvent> {
  /** The order that it has a place in. */
  order: EventOrder | undefined;
  /** Whether an attempt is queued on a connection, or sent. */
  readonly isOnItsWay: boolean;
  readonly isConfirmed: boolean;
  /** Sends the event, if it is being held back. */
  release(): void;
}

/**
 * Keeps a client's events in order when a provider refuses one, in the manner of go-back-N.
 *
 * Say events 1, 2 and 3 are on their way, and the provider has no room for 1. It then refuses 2 and
 * 3 as well, and all three are held here. Event 1 is tried alone. Once it is taken, two events may
 * be on their way, then three, and so on. When none is left, there is no limit again.
 */
export class EventOrder {
  /** When the held events began their present wait, by `awakeNow()`, if none has been taken since. */
  private heldAt: number | undefined;
  /** Whether their present wait is for room, and not for a connection. */
  private isWaitForRoom = true;
  /** How long they have spent in the other kind of wait. */
  private otherWaitMs = 0;
  /** Every event that no provider has taken yet, oldest first. */
  private readonly events = new LinkedList<OrderedEvent>();
  /** How many of the oldest events may be on their way. `Infinity` unless one has been refused. */
  private window = Infinity;
  private isReleasing = false;
  private confirmedCount = 0;

  get hasConfirmedEvents(): boolean {
    return this.confirmedCount > 0;
  }

  get isWaitingForConnection(): boolean {
    return !this.isWaitForRoom;
  }

  add(event: OrderedEvent): void {
    this.events.add(event);
    if (event.isConfirmed) this.confirmedCount++;
  }

  mayGo(event: OrderedEvent): boolean {
    return this.window === Infinity || this.firstNotOnItsWay(event) === event;
  }

  /** An event has to be sent again, and those behind it must wait for that. */
  holdBack(awakeTime: number): void {
    this.window = 1;
    this.heldAt ??= awakeTime;
  }

  /**
   * An event finds no provider. Returns the time from which its wait counts. Held events wait together:
   * otherwise 100 of them would fail one by one, each after a whole `busyWaitMs`.
   *
   * Say they have waited 10 s for room when the link is cut. Their wait for a connection has a limit of
   * its own, and begins only then. So does a wait for room, once a provider is back. A wait that is taken
   * up again goes on where it stopped, or a link that keeps being cut would have them fail one by one.
   */
  startWait(awakeTime: number, isForRoom: boolean): number {
    if (this.window === Infinity) return awakeTime;
    this.heldAt ??= awakeTime;
    if (isForRoom !== this.isWaitForRoom) {
      const waitedMs = awakeTime - this.heldAt;
      this.heldAt = awakeTime - this.otherWaitMs;
      this.otherWaitMs = waitedMs;
      this.isWaitForRoom = isForRoom;
    }
    return this.heldAt;
  }

  /** An event has spent this long on a connection, so those behind it were not waiting for a provider. */
  extendWait(byMs: number, awakeTime: number): void {
    if (this.heldAt !== undefined) this.heldAt = Math.min(this.heldAt + byMs, awakeTime);
  }

  remove(event: OrderedEvent, wasTaken: boolean): void {
    this.events.remove(event);
    if (event.isConfirmed) this.confirmedCount--;
    this.advance(wasTaken);
  }

  /** Hands the confirmed events to another order, oldest first. The plain ones then go on without them. */
  moveConfirmedTo(other: EventOrder): void {
    let event = this.events.first;
    while (event) {
      const { next } = event;
      if (event.isConfirmed) {
        this.events.remove(event);
        other.add(event);
        event.order = other;
      }
      event = next;
    }
    this.confirmedCount = 0;
    this.advance(false);
  }

  /** Events have left, which may give others their turn. */
  private advance(wasTaken: boolean): void {
    if (this.window === Infinity) return;
    if (wasTaken || !this.events.first) this.endWait();
    if (!this.events.first) this.window = Infinity;
    else if (wasTaken) this.window = Math.min(this.window + 1, MAX_WINDOW);
    this.release();
  }

  private endWait(): void {
    this.heldAt = undefined;
    this.otherWaitMs = 0;
    this.isWaitForRoom = true;
  }

  /**
   * Sends the held events that the window has room for. One may fail at once, which calls this
   * again through `remove`.
   */
  private release(): void {
    if (this.isReleasing) return;
    this.isReleasing = true;
    let event = this.firstNotOnItsWay(undefined);
    while (event) {
      event.release();
      const next = this.firstNotOnItsWay(undefined);
      // It is still waiting for a provider, and the later events must not overtake it.
      if (next === event) break;
      event = next;
    }
    this.isReleasing = false;
  }

  /** The first event within the window that is not on its way, or is `wanted`. */
  private firstNotOnItsWay(wanted: OrderedEvent | undefined): OrderedEvent | undefined {
    let event = this.events.first;
    for (let index = 0; event && index < this.window; index++) {
      if (event === wanted || !event.isOnItsWay) return event;
      event = event.next;
    }
    return undefined;
  }
}
