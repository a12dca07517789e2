import {
  type Failure,
  NO_CONFIRMATION,
  type ReplyFrame,
  RequestFlag,
} from '../../../protocol/index.js';
import type { Backoff } from '../../backoff.js';
import type { Endpoint } from '../../providers/endpoint.js';
import type { Attempt } from '../attempt.js';
import type { ClientChannel } from '../client-channel.js';
import type { EncodedCall, EventListener } from '../encoded-call.js';
import { RetryState } from '../retry-state.js';
import { RetryingCall } from '../retrying-call.js';
import type { EventOrder, OrderedEvent } from './event-order.js';

/**
 * The pause after every provider has refused an event. Only a client's oldest event is tried
 * meanwhile, so trying often costs little. With longer pauses, other calls would take all the room
 * that comes free.
 */
const ALL_BUSY: Backoff = { firstMs: 2, maxMs: 10 };

/**
 * Delivers one event, in the order that `EventOrder` keeps. A refused event is offered again.
 *
 * A plain event's call ends when a provider has taken it, and has no retries. A confirmed one then
 * only leaves the order, and waits for the last frame as a request would. If it has to be sent again
 * after that, it joins an order anew, at its end.
 */
export class EventCall extends RetryingCall implements OrderedEvent {
  previous: OrderedEvent | undefined;
  next: OrderedEvent | undefined;
  /** Undefined once a provider has taken the event. */
  order: EventOrder | undefined;
  /** When the event took its place in `order`, by `awakeNow()`. */
  private joinedAt = this.channel.clock.awakeNow(this.startedAt);

  /** `target` is the only provider that may take the event, if it is part of a broadcast. */
  constructor(
    channel: ClientChannel,
    encoded: EncodedCall,
    protected override readonly listener: EventListener,
    private readonly target?: Endpoint,
  ) {
    super(channel, encoded, listener);
  }

  get isOnItsWay(): boolean {
    return this.state === 'trying';
  }

  get isConfirmed(): boolean {
    return (this.encoded.flags & RequestFlag.Confirm) !== 0;
  }

  release(): void {
    if (this.state !== 'held') return;
    this.resetWait();
    this.route();
  }

  override onReply(attempt: Attempt, reply: ReplyFrame): void {
    if (this.state === 'ended') return;
    // A provider takes a plain event even if it has no handler for it.
    if (this.isConfirmed) this.onTaken(attempt);
    if (this.isConfirmed && !reply.end) return this.onAcknowledged(attempt);
    this.follow(attempt);
    this.enter('ended');
    this.leaveOrder(true);
    this.listener.onReply(reply);
  }

  override onFailure(attempt: Attempt, failure: Failure): void {
    if (this.state !== 'ended') super.onFailure(attempt, failure);
    else if (attempt.hasReplied && failure.refusal) this.listener.onHandedBack();
  }

  /** Say the link is silent for 5 s, and then closes. The events behind this one have used up neither wait. */
  override onLost(attempt: Attempt, cause: Error | undefined): void {
    if (attempt === this.attempt) this.discountAttempt();
    super.onLost(attempt, cause);
    // Each resend pauses for a random time, which would shuffle the events that were on their way.
    if (this.state === 'pausing') this.order?.holdBack(this.channel.clock.awakeNow());
  }

  /** An attempt that runs out of time was no wait for a provider either. */
  override onAlarm(): void {
    if (this.attempt) this.discountAttempt();
    super.onAlarm();
  }

  protected override get mayMoveOn(): boolean {
    return !this.target;
  }

  /** The provider that refused may have gone, and left only some that cannot take this event, such as old ones. */
  protected override get areAllFull(): boolean {
    return super.areAllFull && this.retryState!.busy.values().some(({ connection }) => connection);
  }

  /** A plain event's time limit is only for being taken, and means nothing to its provider. */
  protected override timeoutToSend(time: number): number {
    return this.isConfirmed ? super.timeoutToSend(time) : 0;
  }

  protected override route(chosen?: Endpoint): void {
    const order = this.joinOrder();
    if (this.channel.pool.isClosed || order.mayGo(this)) return super.route(chosen);
    this.enter('held');
    this.setAlarm(Infinity);
  }

  /** A wait for a connection stops here, and not at the next refusal, which may be seconds away. */
  protected override send(endpoint: Endpoint): void {
    const { order, channel } = this;
    if (order?.isWaitingForConnection) order.startWait(channel.clock.awakeNow(), true);
    super.send(endpoint);
  }

  protected override candidates(): readonly Endpoint[] {
    const { target, retryState } = this;
    if (target) return target.connection && !retryState?.busy.has(target) ? [target] : [];
    if (!this.isConfirmed) return super.candidates();
    // In a rolling deploy only the new providers can confirm, and one that is not connected may be new.
    // If all are known to be old, any of them gives the error.
    const { connected, size } = this.channel.pool;
    const able = connected.filter(canConfirm);
    const areAllOld = able.length === 0 && connected.length === size;
    if (areAllOld || able.length === connected.length) return super.candidates();
    return (retryState ?? new RetryState()).candidates(able);
  }

  protected moveOn(): void {
    // A provider that only lacks a resend's record may well take the events behind it.
    const { busy, search } = this.retryState!;
    if (busy.size > 0 || search) this.joinOrder().holdBack(this.channel.clock.awakeNow());
    this.route();
  }

  protected wait(): void {
    const { retryState, target } = this;
    const heldAt = this.joinOrder().startWait(this.channel.clock.awakeNow(), this.areAllFull);
    const since = Math.max(heldAt, this.joinedAt);
    const pauseMs = retryState?.nextPauseMs(ALL_BUSY) ?? Infinity;
    const isHopeless = target?.isStopped || this.isRecordOutOfReach;
    if (isHopeless || !this.waitSince(since, pauseMs)) this.stopWaiting(this.explainAbsence());
  }

  /**
   * An event that waits for the one provider with its handler must not hold up plain events, which
   * any provider takes. The confirmed events behind it step aside too, so that none overtakes it.
   */
  protected override waitForPool(endsAt: number): void {
    super.waitForPool(endsAt);
    const { events, confirmedEvents, clock } = this.channel;
    // A plain event searches too, if a provider lacks its codec. It keeps its place, and so do the others.
    if (!this.isConfirmed || !this.retryState?.search || this.order !== events) return;
    confirmedEvents.holdBack(clock.awakeNow());
    events.moveConfirmedTo(confirmedEvents);
  }

  protected override extendWait(byMs: number): void {
    super.extendWait(byMs);
    this.order?.extendWait(byMs, this.channel.clock.awakeNow());
  }

  protected override giveUp(failure: Failure): void {
    super.giveUp(failure);
    // If the call is still listening for an attempt that timed out, later events need not wait for it.
    this.leaveOrder(false);
  }

  protected override fail(failure: Failure): void {
    this.leaveOrder(false);
    super.fail(failure);
  }

  private onAcknowledged(attempt: Attempt): void {
    // An attempt that has timed out may be acknowledged late, while its resend still needs a turn.
    if (attempt !== this.attempt) return;
    this.resetWait();
    this.leaveOrder(true);
  }

  /** The next wait for a provider starts afresh. */
  private resetWait(): void {
    this.retryState?.busy.clear();
    this.giveUpAt = Infinity;
  }

  private explainAbsence(): Failure {
    const { pool } = this.channel;
    const areOnlyOldConnected = pool.connected.length > 0 && !pool.connected.some(canConfirm);
    if (this.isConfirmed && areOnlyOldConnected) return NO_CONFIRMATION;
    return pool.explainUnavailable(this.target && [this.target]);
  }

  /** Gives the event a place in an order, unless it has one. */
  private joinOrder(): EventOrder {
    if (this.order) return this.order;
    if (this.retryState) this.joinedAt = this.channel.clock.awakeNow();
    this.order = this.chooseOrder();
    this.order.add(this);
    return this.order;
  }

  /**
   * An event that only some providers can take must not hold up those that any can. Say a provider
   * crashes. Its resends wait for it to come back with their records, while other events go elsewhere.
   */
  private chooseOrder(): EventOrder {
    const { target, channel } = this;
    if (target) return target.events;
    const unanswered = this.retryState?.unanswered;
    if (unanswered) return unanswered.endpoint.resentEvents;
    const { events, confirmedEvents } = channel;
    // An old provider may have come or gone since the last confirmed event, which must not be overtaken.
    if (!this.isConfirmed || events.hasConfirmedEvents) return events;
    if (confirmedEvents.hasConfirmedEvents) return confirmedEvents;
    return channel.pool.connected.every(canConfirm) ? events : confirmedEvents;
  }

  private leaveOrder(wasTaken: boolean): void {
    const { order } = this;
    this.order = undefined;
    order?.remove(this, wasTaken);
  }
}

function canConfirm({ connection }: Endpoint): boolean {
  return connection?.confirmsEvents === true;
}
