import { type Linked, LinkedList } from '../../../protocol/index.js';

/** While it recovers from a refusal, a client has at most this many events on their way. */
const MAX_WINDOW = 128;

export interface OrderedEvent extends Linked<OrderedEvent> {
  /** Whether an attempt is queued on a connection, or sent. */
  readonly isOnItsWay: boolean;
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
  /** When a provider refused an event, by `awakeNow()`, if none has been taken since. */
  refusedAt: number | undefined;
  /** Every event that no provider has taken yet, oldest first. */
  private readonly events = new LinkedList<OrderedEvent>();
  /** How many of the oldest events may be on their way. `Infinity` unless one has been refused. */
  private window = Infinity;
  private isReleasing = false;

  add(event: OrderedEvent): void {
    this.events.add(event);
  }

  mayGo(event: OrderedEvent): boolean {
    return this.window === Infinity || this.firstNotOnItsWay(event) === event;
  }

  onRefused(awakeTime: number): void {
    this.window = 1;
    this.refusedAt ??= awakeTime;
  }

  remove(event: OrderedEvent, wasTaken: boolean): void {
    this.events.remove(event);
    if (this.window === Infinity) return;
    if (wasTaken || !this.events.first) this.refusedAt = undefined;
    if (!this.events.first) this.window = Infinity;
    else if (wasTaken) this.window = Math.min(this.window + 1, MAX_WINDOW);
    this.release();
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
