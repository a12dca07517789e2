import { type Failure, type ReplyFrame, RequestFlag } from '../../../protocol/index.js';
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
 * after that, it joins the order anew, behind the events that were emitted meanwhile.
 */
export class EventCall extends RetryingCall implements OrderedEvent {
  previous: OrderedEvent | undefined;
  next: OrderedEvent | undefined;
  private readonly order: EventOrder;
  private isInOrder = false;
  private readonly awakeStartedAt = this.channel.clock.awakeNow(this.startedAt);

  /** `target` is the only provider that may take the event, if it is part of a broadcast. */
  constructor(
    channel: ClientChannel,
    encoded: EncodedCall,
    protected override readonly listener: EventListener,
    private readonly target?: Endpoint,
  ) {
    super(channel, encoded, listener);
    this.order = (target ?? channel).events;
  }

  get isOnItsWay(): boolean {
    return this.state === 'trying';
  }

  private get isConfirmed(): boolean {
    return (this.encoded.flags & RequestFlag.Confirm) !== 0;
  }

  release(): void {
    if (this.state !== 'held') return;
    this.resetWait();
    this.route();
  }

  override onReply(attempt: Attempt, reply: ReplyFrame): void {
    if (this.state === 'ended') return;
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

  /** A plain event's time limit is only for being taken, and means nothing to its provider. */
  protected override timeoutToSend(time: number): number {
    return this.isConfirmed ? super.timeoutToSend(time) : 0;
  }

  protected override route(chosen?: Endpoint): void {
    if (!this.isInOrder) this.order.add(this);
    this.isInOrder = true;
    if (this.channel.pool.isClosed || this.order.mayGo(this)) return super.route(chosen);
    this.enter('held');
    this.setAlarm(Infinity);
  }

  protected override candidates(): readonly Endpoint[] {
    const { target, retryState } = this;
    if (target) return target.connection && !retryState?.busy.has(target) ? [target] : [];
    if (!this.isConfirmed) return super.candidates();
    // In a rolling deploy, only the new providers can confirm. If none can, any of them gives the error.
    const { connected } = this.channel.pool;
    const able = connected.filter(({ connection }) => connection?.confirmsEvents);
    if (able.length === 0 || able.length === connected.length) return super.candidates();
    return (retryState ?? new RetryState()).candidates(able);
  }

  protected moveOn(): void {
    this.order.onRefused(this.channel.clock.awakeNow());
    this.route();
  }

  protected wait(): void {
    const { retryState, target } = this;
    // The wait counts from the first refusal, since the events behind the refused one have been
    // waiting with it. Otherwise 100 held events would fail one by one, each after a whole
    // `busyWaitMs`.
    const since = Math.max(
      this.order.refusedAt ?? this.channel.clock.awakeNow(),
      this.awakeStartedAt,
    );
    const pauseMs = retryState?.nextPauseMs(ALL_BUSY) ?? Infinity;
    const isHopeless = target?.isStopped || this.isRecordOutOfReach;
    if (isHopeless || !this.waitSince(since, pauseMs)) this.stopWaiting(target && [target]);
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

  private leaveOrder(wasTaken: boolean): void {
    if (!this.isInOrder) return;
    this.isInOrder = false;
    this.order.remove(this, wasTaken);
  }
}
