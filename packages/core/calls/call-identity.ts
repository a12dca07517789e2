import { randomBytes } from 'node:crypto';
import { now } from '../alarm-clock.js';
import { Snowflake } from '../snowflake.js';

/** A call is resent for this long at most, which bounds how long its outcome must be kept. */
export const RESEND_WINDOW_MS = 10 * 60_000;
/**
 * A record is kept this much longer again, so that a resend that was held up on its way is still
 * recognised.
 */
export const TOMBSTONE_MS = 5 * 60_000;

/**
 * Gives a client's retryable calls their ids. Each call in flight also borrows a small number, its
 * slot, as in NFSv4.1 sessions. The provider keeps one record for each slot, and the next call to
 * use a slot replaces that record. So the store holds only as many records as there are calls in
 * flight, and a late attempt of an earlier call is recognised by its lower id, and does not run.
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
    const free = this.freeSlots.pop();
    if (free !== undefined) return free;
    this.slotCount++;
    return this.slotCount - 1;
  }

  freeSlot(slot: number): void {
    this.freeSlots.push(slot);
  }
}
