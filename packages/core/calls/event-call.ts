import {
  type Failure,
  FrameType,
  type ReplyFrame,
  type RequestFrame,
} from '../../protocol/index.js';
import type { Backoff } from '../backoff.js';
import type { Endpoint } from '../providers/endpoint.js';
import type { Attempt } from './attempt.js';
import { CLIENT_CLOSED, linkLost } from './call-failures.js';
import type { EncodedCall, EventListener } from './encoded-call.js';
import { RoutedCall } from './routed-call.js';
import type { ClientChannel } from './client-channel.js';
import type { EventOrder, OrderedEvent } from './event-order.js';

/**
 * The pause after every provider has refused an event. Only a client's oldest event is tried
 * meanwhile, so trying often costs little. With longer pauses, other calls would take all the room
 * that comes free.
 */
const ALL_BUSY: Backoff = { firstMs: 2, maxMs: 10 };

/**
 * Delivers one event, in the order that `EventOrder` keeps. A refused event is offered again. One
 * whose link is lost is not, since the provider may have taken it.
 */
export class EventCall extends RoutedCall implements OrderedEvent {
  previous: OrderedEvent | undefined;
  next: OrderedEvent | undefined;
  private readonly order: EventOrder;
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

  release(): void {
    if (this.state !== 'held') return;
    this.retryState?.busy.clear();
    this.giveUpAt = Infinity;
    this.route();
  }

  frameFor(attempt: Attempt): RequestFrame {
    const { codec, head, payload, flags } = this.encoded;
    const { id } = attempt;
    this.startAttemptClock(attempt);
    const type = FrameType.Event;
    return { type, codec, id, timeoutMs: 0, attempt: 1, flags, retry: undefined, head, payload };
  }

  onReply(_attempt: Attempt, reply: ReplyFrame): void {
    if (this.state === 'ended') return;
    this.enter('ended');
    this.order.remove(this, true);
    this.listener.onReply(reply);
  }

  onFailure(attempt: Attempt, failure: Failure): void {
    if (this.state === 'ended') {
      if (attempt.hasReplied && failure.refusal) this.listener.onHandedBack();
    } else if (failure.refusal) {
      this.onRefused(attempt, failure);
    } else {
      this.attempt = undefined;
      this.abort(failure);
    }
  }

  onLost(_attempt: Attempt, cause: Error | undefined): void {
    this.abort(this.channel.pool.isClosed ? CLIENT_CLOSED : linkLost(cause));
  }

  protected begin(): void {
    this.order.add(this);
    this.route();
  }

  protected override route(chosen?: Endpoint): void {
    if (this.channel.pool.isClosed || this.order.mayGo(this)) return super.route(chosen);
    this.enter('held');
    this.setAlarm(Infinity);
  }

  protected override candidates(): readonly Endpoint[] {
    const { target } = this;
    if (!target) return super.candidates();
    return target.connection && !this.retryState?.busy.has(target) ? [target] : [];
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
    if (!target?.isStopped && this.waitSince(since, pauseMs)) return;
    this.abort(retryState?.lastRefusal ?? this.channel.pool.explainUnavailable(target && [target]));
  }

  protected onOverdue(_attempt: Attempt, failure: Failure): void {
    this.abort(failure);
  }

  protected override fail(failure: Failure): void {
    this.order.remove(this, false);
    super.fail(failure);
  }
}
