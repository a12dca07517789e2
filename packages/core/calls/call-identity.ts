import { randomBytes } from 'node:crypto';
import { now } from '../alarm-clock.js';
import { Snowflake } from '../snowflake.js';

/** A call is resent for this long at most, which bounds how long its outcome must be kept. */
export const RESEND_WINDOW_MS = 10 * 60_000;
/** How late an attempt may arrive, on top of that, and still be recognised. */
export const TOMBSTONE_MS = 5 * 60_000;

/**
 * Names a client's retryable calls. Each unsettled call holds a slot, and a store keeps one record
 * per slot: the slot's next call frees the last one's record and shuts out its late attempts. So
 * records follow the calls in flight, and one slow call holds back nothing but itself.
 */
export class CallIdentity {
  readonly clientId: Buffer = randomBytes(16);
  private readonly freeSlots: number[] = [];
  private slotCount = 0;
  // The client's identity makes ids unique, so they need neither a worker id nor the wall clock.
  private readonly ids = new Snowflake({ workerId: 0, epochMs: 0, clock: now });

  nextCallId(): bigint {
    return this.ids.next();
  }

  takeSlot(): number {
    return this.freeSlots.pop() ?? this.slotCount++;
  }

  freeSlot(slot: number): void {
    this.freeSlots.push(slot);
  }
}
