import {
  type Failure,
  FrameType,
  REPLACED,
  type ReplyFrame,
  type RequestFrame,
} from '../../protocol/index.js';
import { type Alarm, now } from '../alarm-clock.js';
import { type Backoff, backoffMs } from '../backoff.js';
import { channels } from '../channels.js';
import { Endpoint } from '../providers/endpoint.js';
import type { Waiter } from '../providers/provider-pool.js';
import { Attempt, type AttemptOwner } from './attempt.js';
import { CLIENT_CLOSED, linkLost, notResent, timedOut } from './call-failures.js';
import { RESEND_WINDOW_MS } from './call-identity.js';
import type { CallListener, CallRequest } from './call-request.js';
import type { EventOrder, OrderedEvent } from './event-order.js';
import type { ClientChannel } from './client-channel.js';
import { RetryState, type UnansweredAttempt } from './retry-state.js';

const RESEND: Backoff = { firstMs: 25, maxMs: 2000 };
const ALL_BUSY: Backoff = { firstMs: 10, maxMs: 250 };
/** A client tries only its oldest event, so it can afford to try often, and must, to get a turn. */
const ALL_BUSY_FOR_EVENT: Backoff = { firstMs: 2, maxMs: 10 };

/**
 * - `waiting`: for a provider to connect or to have room, until `giveUpAt`.
 * - `held`: an event that is waiting for earlier events, after a provider refused one.
 * - `pausing`: in the backoff before a resend.
 * - `trying`: `attempt` is queued or sent. Its own time limit runs from the sending.
 * - `listening`: no resend can be made, but an attempt that timed out is still open, and may answer.
 * - `streaming`: `attempt` has given a value, so no time limit or retry applies any more.
 */
type State = 'waiting' | 'held' | 'pausing' | 'trying' | 'listening' | 'streaming' | 'ended';

/** One call, from its first attempt to its end: which provider, how long, and whether again. */
export class Call implements AttemptOwner, Alarm, Waiter, OrderedEvent {
  alarmAt = Infinity;
  alarmIndex = -1;
  previous: OrderedEvent | undefined;
  next: OrderedEvent | undefined;
  /** The provider of the latest attempt. */
  address: string | undefined;
  private state: State = 'ended';
  private readonly startedAt = now();
  private deadlineAt = Infinity;
  /** Most calls are sent within `start`, and need not read the clock again. */
  private isStarting = true;
  private giveUpAt = Infinity;
  private attempt: Attempt | undefined;
  /** Attempts that timed out. They stay open, and the first answer from any attempt counts. Never empty. */
  private overdue: Attempt[] | undefined;
  private retryState: RetryState | undefined;
  private slot = -1;
  private callId = 0n;

  /** `target` is the only provider that may take the call, for an event that is part of a broadcast. */
  constructor(
    private readonly channel: ClientChannel,
    private readonly request: CallRequest,
    private readonly listener: CallListener,
    private readonly target?: Endpoint,
  ) {}

  /** How often the call has been sent, refusals aside. */
  get attempts(): number {
    return 1 + (this.retryState?.resends ?? 0);
  }

  get isOnItsWay(): boolean {
    return this.state === 'trying';
  }

  /** `spentMs` is how much of the call's time has already gone. */
  start(spentMs: number = 0): void {
    const { channel, request } = this;
    const refusal =
      request.timeoutMs > 0
        ? channel.admit(request.head.length + request.payload.length)
        : timedOut('timeoutMs', 0);
    if (refusal) return this.listener.onFailure(refusal);
    if (request.retries > 0) {
      this.slot = channel.identity.takeSlot();
      this.callId = channel.identity.nextCallId();
      channel.budget.recordCall(this.startedAt);
    }
    if (request.isEvent) this.events.add(this);
    this.deadlineAt = this.startedAt + request.timeoutMs - spentMs;
    this.state = 'trying';
    this.route();
    this.isStarting = false;
  }

  /** Ends the call from this side. A `'not-run'` failure is corrected for what has been sent. */
  abort(failure: Failure): void {
    if (this.state === 'ended') return;
    const isStreaming = this.state === 'streaming';
    const mayHaveRun = this.attempt?.isSent === true || this.retryState?.unanswered !== undefined;
    this.enter('ended');
    this.attempt?.cancel();
    if (this.request.isEvent) this.events.remove(this, false);
    const outcome = isStreaming ? 'ran' : mayHaveRun ? 'unknown' : 'not-run';
    this.listener.onFailure(failure.outcome === 'not-run' ? { ...failure, outcome } : failure);
  }

  /** Lets the provider send more replies, for a call that was made with `RequestFlag.Credit`. */
  grantReplies(bytes: number): void {
    this.attempt?.grantReplies(bytes);
  }

  release(): void {
    if (this.state !== 'held') return;
    this.retryState?.busy.clear();
    this.giveUpAt = Infinity;
    this.route();
  }

  frameFor(attempt: Attempt): RequestFrame {
    const { isEvent, codec, head, payload, flags, attemptTimeoutMs } = this.request;
    const time = this.isStarting ? this.startedAt : now();
    if (attemptTimeoutMs !== Infinity || this.retryState) this.setAlarm(time + attemptTimeoutMs);
    const leftMs = Math.max(Math.ceil(this.deadlineAt - time), 1);
    const { slot, callId } = this;
    // A resend names the store that the earlier attempt went to. Any other store has no record of
    // the call, and must refuse it.
    attempt.storeId = this.retryState?.unanswered?.storeId ?? attempt.storeId;
    return {
      type: isEvent ? FrameType.Event : FrameType.Request,
      codec,
      id: attempt.id,
      timeoutMs: isEvent || leftMs === Infinity ? 0 : leftMs,
      attempt: this.attempts,
      flags,
      retry:
        slot < 0 || !attempt.keepsRecords
          ? undefined
          : { clientId: this.channel.identity.clientId, slot, callId, storeId: attempt.storeId },
      head,
      payload,
    };
  }

  onReply(attempt: Attempt, reply: ReplyFrame): void {
    if (this.state === 'ended') return;
    this.follow(attempt);
    this.enter(reply.end || this.request.isEvent ? 'ended' : 'streaming');
    if (this.request.isEvent) this.events.remove(this, true);
    this.listener.onReply(reply);
  }

  onCredit(attempt: Attempt, bytes: number): void {
    if (bytes === 0) this.request.upload?.stop();
    else this.request.upload?.start(attempt);
    this.onInputSent();
  }

  /** An upload that is making progress does not time out. */
  onInputSent(): void {
    if (this.state !== 'trying' || !this.request.upload) return;
    this.deadlineAt = now() + this.request.renewTimeoutMs();
    this.setAlarm(Infinity);
  }

  onFailure(attempt: Attempt, failure: Failure): void {
    if (this.state === 'ended') {
      if (this.request.isEvent && attempt.hasReplied && failure.refusal)
        this.listener.onHandedBack();
      return;
    }
    const isCurrent = attempt === this.attempt;
    if (failure.refusal && isCurrent && this.state !== 'streaming') {
      return this.onRefused(attempt, failure);
    }
    // Only the handler's own result is the call's. Otherwise another open attempt may yet bring it.
    const isResult =
      failure.isThrown || (failure.outcome === 'ran' && failure.code !== 'DATA_LOSS');
    if (!isResult && this.overdue) {
      if (isCurrent) return this.stopResending(failure);
      this.forgetOverdue(attempt);
      if (this.overdue || this.attempt || (failure.refusal && this.state !== 'listening')) return;
    }
    this.follow(attempt);
    this.attempt = undefined;
    this.abort(failure);
  }

  onLost(attempt: Attempt, cause: Error | undefined): void {
    if (this.state === 'ended') return;
    if (attempt !== this.attempt) {
      this.forgetOverdue(attempt);
      if (this.overdue || this.state !== 'listening') return;
    }
    if (this.channel.pool.isClosed) this.abort(CLIENT_CLOSED);
    else if (this.state === 'streaming') this.abort(linkLost(cause));
    else this.resend(attempt, 'link-lost', linkLost(cause));
  }

  onPoolChange(): void {
    if (this.state === 'pausing' && !this.channel.pool.isClosed) this.channel.pool.wait(this);
    else if (this.state === 'waiting' || this.state === 'pausing') this.route();
  }

  onAlarm(): void {
    const { attempt, request } = this;
    if (now() >= this.deadlineAt) {
      attempt?.recordTimeout();
      this.abort(timedOut('timeoutMs', request.timeoutMs));
    } else if (attempt?.isSent) {
      attempt.recordTimeout();
      this.resend(
        attempt,
        'attempt-timeout',
        timedOut('attemptTimeoutMs', request.attemptTimeoutMs),
      );
    } else {
      this.retryState?.busy.clear();
      this.route();
    }
  }

  private get events(): EventOrder {
    return (this.target ?? this.channel).events;
  }

  private candidates(): readonly Endpoint[] {
    const { retryState, target } = this;
    const { pool } = this.channel;
    if (target) return target.connection && !retryState?.busy.has(target) ? [target] : [];
    return retryState ? retryState.candidates(pool.connected) : pool.preferred;
  }

  /** Starts an attempt if a provider can take one. `chosen` is one that has been picked already. */
  private route(chosen?: Endpoint): void {
    const { channel, retryState, request } = this;
    const { pool } = channel;
    if (pool.isClosed) return this.abort(CLIENT_CLOSED);
    if (request.isEvent && !this.events.mayGo(this)) {
      this.enter('held');
      return this.setAlarm(Infinity);
    }
    // After the resend window the first attempt's record may have expired, and a resend could run
    // the handler again. The alarm below also stops one that is still queued by then.
    const sendBy = retryState?.unanswered ? this.startedAt + RESEND_WINDOW_MS : Infinity;
    if (retryState?.unanswered && now() >= sendBy) {
      return this.stopResending(
        notResent(retryState.unanswered.failure, 'It began over ten minutes ago.'),
      );
    }
    const candidates = chosen?.connection ? [chosen] : this.candidates();
    if (candidates.length === 0) return this.wait();
    const endpoint = channel.pick(candidates, request);
    if (!(endpoint instanceof Endpoint)) return this.stopResending(endpoint);

    this.enter('trying');
    if (!retryState?.lastRefusal) this.giveUpAt = Infinity;
    this.setAlarm(sendBy);
    this.address = endpoint.address;
    this.attempt = new Attempt(this, endpoint, endpoint.connection!, request);
    this.attempt.start();
  }

  /** No provider can take the call now. It has `connectTimeoutMs` to find one. */
  private wait(): void {
    const { channel, retryState, target } = this;
    const { pool } = channel;
    const time = now();
    const { isEvent } = this.request;
    // The events behind a refused one have been waiting with it, so they do not each wait anew.
    const since = Math.max((isEvent && this.events.refusedAt) || time, this.startedAt);
    if (this.giveUpAt === Infinity) this.giveUpAt = since + channel.settings.connectTimeoutMs;
    const isHopeless =
      target?.isStopped ||
      (retryState && pool.size > 0 && retryState.onOtherStore.size >= pool.size);
    if (time >= this.giveUpAt || isHopeless) {
      const failure = retryState?.lastRefusal ?? pool.explainUnavailable(target && [target]);
      return this.stopResending(
        retryState?.unanswered
          ? notResent(retryState.unanswered.failure, failure.message)
          : failure,
      );
    }
    this.enter('waiting');
    const pauseMs =
      retryState && retryState.busy.size > 0
        ? backoffMs(isEvent ? ALL_BUSY_FOR_EVENT : ALL_BUSY, ++retryState.pauses)
        : Infinity;
    this.setAlarm(Math.min(time + pauseMs, this.giveUpAt));
    pool.wait(this);
  }

  /** The attempt provably did not run, so the call moves on without spending a retry. */
  private onRefused(attempt: Attempt, failure: Failure): void {
    this.attempt = undefined;
    if (failure === REPLACED) return this.route(attempt.endpoint);
    const retryState = (this.retryState ??= new RetryState());
    retryState.lastRefusal = failure;
    // A first attempt is refused for its store only if the provider's identity has just changed.
    const isOnOtherStore = failure.refusal === 'other-store' && retryState.unanswered !== undefined;
    (isOnOtherStore ? retryState.onOtherStore : retryState.busy).add(attempt.endpoint);
    if (this.request.isEvent) this.events.onRefused();
    if (now() >= this.giveUpAt && !this.request.isEvent) this.wait();
    else this.route();
  }

  /** The attempt may have run. With retries, the provider's record makes another one safe. */
  private resend(attempt: Attempt, reason: UnansweredAttempt['reason'], failure: Failure): void {
    const { channel, request } = this;
    const time = now();
    const isTimeout = reason === 'attempt-timeout';
    if (this.attempts > request.retries) {
      return isTimeout ? this.abort(failure) : this.stopResending(failure);
    }
    const retryState = (this.retryState ??= new RetryState());
    const { endpoint, storeId } = attempt;
    retryState.unanswered = { reason, endpoint, storeId, failure };
    retryState.lastRefusal = undefined;
    if (isTimeout) (this.overdue ??= []).push(attempt);
    this.attempt = undefined;
    if (!attempt.keepsRecords) {
      return this.stopResending(notResent(failure, 'The provider keeps no records of its calls.'));
    }
    if (!channel.budget.tryRetry(time)) {
      return this.stopResending(notResent(failure, "The client's retry budget is spent."));
    }
    retryState.resends++;
    this.giveUpAt = Infinity;
    this.enter('pausing');
    this.setAlarm(time + backoffMs(RESEND, retryState.resends));
    channel.pool.wait(this);
    channels.retry.publish({
      pattern: request.pattern,
      attempt: this.attempts,
      reason,
      address: endpoint.address,
    });
  }

  /** Fails the call, unless an earlier attempt is still open: that one then has until the deadline. */
  private stopResending(failure: Failure): void {
    if (!this.overdue) return this.abort(failure);
    this.attempt?.cancel();
    this.attempt = undefined;
    this.enter('listening');
    this.setAlarm(Infinity);
  }

  private forgetOverdue(attempt: Attempt): void {
    const rest = this.overdue?.filter((other) => other !== attempt);
    this.overdue = rest?.length ? rest : undefined;
  }

  /** Makes the attempt that answered the call's only one. */
  private follow(winner: Attempt): void {
    if (!this.overdue) return;
    const attempts = [...this.overdue, this.attempt];
    this.overdue = undefined;
    this.attempt = winner;
    this.address = winner.endpoint.address;
    for (const attempt of attempts) if (attempt !== winner) attempt?.cancel();
  }

  private enter(state: State): void {
    const { channel, request, state: before } = this;
    this.state = state;
    if (before === 'waiting' || before === 'pausing') channel.pool.stopWaiting(this);
    if (before === 'streaming' || (state !== 'streaming' && state !== 'ended')) return;
    channel.clock.clear(this);
    channel.release(request.head.length + request.payload.length);
    if (this.slot >= 0) channel.identity.freeSlot(this.slot);
    if (this.overdue) for (const attempt of this.overdue) attempt.cancel();
  }

  private setAlarm(stepEndsAt: number): void {
    this.channel.clock.set(this, Math.min(stepEndsAt, this.deadlineAt));
  }
}
