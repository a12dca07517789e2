import {
  type Failure,
  FrameType,
  LARGE_PAYLOAD_BYTES,
  type ReplyFrame,
  type RequestFrame,
} from '../../protocol/index.js';
import { now } from '../alarm-clock.js';
import { type Backoff, backoffMs } from '../backoff.js';
import { channels } from '../channels.js';
import type { Endpoint } from '../providers/endpoint.js';
import type { Attempt } from './attempt.js';
import { CLIENT_CLOSED, linkLost, notResent } from './call-failures.js';
import { RESEND_WINDOW_MS } from './call-identity.js';
import { HandlerSearch, isUnimplemented } from './handler-search.js';
import { RoutedCall } from './routed-call.js';
import { RetryState, type UnansweredAttempt } from './retry-state.js';

const RESEND: Backoff = { firstMs: 25, maxMs: 2000 };

/**
 * Delivers a call, and sends it again if an attempt goes unanswered and `retries` allows. Every
 * attempt carries the same call id, so the provider's record keeps the handler from running twice.
 *
 * Say the attempt at provider A passes `attemptTimeoutMs`. A may only be slow, so that attempt
 * stays open, in `overdue`, and after a pause a second goes to B. Whichever answers first gives the
 * call its result, and the other is cancelled. If B's link is lost and no retry is left, the call
 * goes on listening for A until its deadline.
 */
export abstract class RetryingCall extends RoutedCall {
  /**
   * Attempts that timed out. They stay open, and the first answer from any attempt counts.
   * Undefined if there are none.
   */
  private overdue: Attempt[] | undefined;
  private hasLostAttempt = false;
  /** Unlike `attempts`, this counts those that were refused too. */
  private framesSent = 0;
  private slot = -1;
  private callId = 0n;

  frameFor(attempt: Attempt): RequestFrame {
    const { codec, head, payload, flags } = this.encoded;
    const time = this.startAttemptClock(attempt);
    const { slot, callId } = this;
    this.framesSent++;
    // A resend names the store that the earlier attempt went to. Any other store has no record of
    // the call, and must refuse it.
    attempt.storeId = this.retryState?.unanswered?.storeId ?? attempt.storeId;
    return {
      type: attempt.isEvent ? FrameType.Event : FrameType.Request,
      codec,
      id: attempt.id,
      timeoutMs: this.timeoutToSend(time),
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
    this.onTaken(attempt);
    this.follow(attempt);
    this.enter(reply.end ? 'ended' : 'streaming');
    if (reply.end && this.isPayloadFree(attempt)) this.encoded.onPayloadFree?.();
    this.listener.onReply(reply);
  }

  onFailure(attempt: Attempt, failure: Failure): void {
    if (this.state === 'ended') return;
    const isCurrent = attempt === this.attempt;
    const isLacking = isUnimplemented(failure) && this.mayMoveOn;
    const isRefused = isLacking || failure.refusal !== undefined;
    if (isRefused && isCurrent && this.state !== 'streaming')
      return isLacking ? this.onUnimplemented(attempt, failure) : this.onRefused(attempt, failure);
    if (failure.isThrown) this.onTaken(attempt);
    // With several attempts open, only the handler's own error, once recorded, ends the call. Any
    // other failure is this attempt's alone, and another may still bring the result.
    const isResult =
      !failure.isUnrecorded &&
      (failure.isThrown || (failure.outcome === 'ran' && failure.code !== 'DATA_LOSS'));
    if (!isResult && this.overdue) {
      if (isCurrent) return this.giveUp(failure);
      this.forgetOverdue(attempt);
      if (this.overdue || this.attempt || (isRefused && this.state !== 'listening')) return;
    }
    this.follow(attempt);
    this.attempt = undefined;
    // An error that left no record is the result of this attempt only. If an earlier one was lost
    // on its way, that one may still run.
    this.abort(
      failure.isUnrecorded && this.hasLostAttempt ? { ...failure, outcome: 'unknown' } : failure,
    );
  }

  onLost(attempt: Attempt, cause: Error | undefined): void {
    if (this.state === 'ended') return;
    this.hasLostAttempt = true;
    if (attempt !== this.attempt) {
      this.forgetOverdue(attempt);
      if (this.overdue || this.state !== 'listening') return;
    }
    if (this.channel.pool.isClosed) this.abort(CLIENT_CLOSED);
    else if (this.state === 'streaming') this.abort(linkLost(cause));
    else this.resend(attempt, 'link-lost', linkLost(cause));
  }

  /** Whether the call could go to another provider, if this one answers `UNIMPLEMENTED`. */
  protected get mayMoveOn(): boolean {
    return true;
  }

  /** A provider has answered, and so had a handler and room for the call. */
  protected onTaken({ endpoint }: Attempt): void {
    this.channel.pool.handlers.recordTaken(this.encoded.pattern, endpoint);
  }

  /** The milliseconds that are left, or 0 for no limit. */
  protected timeoutToSend(time: number): number {
    const leftMs = Math.max(Math.ceil(this.deadlineAt - time), 1);
    return leftMs === Infinity ? 0 : leftMs;
  }

  protected begin(): void {
    const { identity, budget } = this.channel;
    if (this.encoded.retries > 0) {
      this.slot = identity.takeSlot();
      this.callId = identity.nextCallId();
      budget.recordCall(this.startedAt);
    }
    this.route();
  }

  protected override route(chosen?: Endpoint): void {
    const { retryState: retry } = this;
    if (!retry || this.channel.pool.isClosed) return super.route(chosen);
    const { unanswered, search } = retry;
    if (unanswered && now() >= unanswered.resendBy)
      return this.giveUp(notResent(unanswered.failure, 'It began over ten minutes ago.'));
    if (!search || retry.hasProviderToAwait || this.candidates().length > 0)
      return super.route(chosen);
    const providers = this.channel.pool.list();
    if (search.isTakerDown(providers)) return this.wait();
    // The pattern may be mistyped, so the call waits only for a dial, and not for a provider to come back.
    const waitEndsAt = search.dialTheRest(providers);
    if (waitEndsAt > now()) this.waitForPool(waitEndsAt);
    else this.endSearch(search);
  }

  /** Whether every provider has refused a resend, since its record is in none of their stores. */
  protected get isRecordOutOfReach(): boolean {
    const { size } = this.channel.pool;
    return size > 0 && (this.retryState?.onOtherStore.size ?? 0) >= size;
  }

  /** The call has waited long enough for a provider to take it. `absence` says why none was there to ask. */
  protected stopWaiting(absence: Failure = this.channel.pool.explainUnavailable()): void {
    const { retryState: retry } = this;
    const failure = retry?.lastRefusal ?? absence;
    this.giveUp(retry?.unanswered ? notResent(retry.unanswered.failure, failure.message) : failure);
  }

  protected onOverdue(attempt: Attempt, failure: Failure): void {
    if (this.attempts > this.encoded.retries) return this.abort(failure);
    this.overdue ??= [];
    this.overdue.push(attempt);
    this.resend(attempt, 'attempt-timeout', failure);
  }

  /**
   * No further attempt can be made. If one that timed out is still open, the call waits for it
   * until the deadline.
   */
  protected override giveUp(failure: Failure): void {
    if (!this.overdue) return this.abort(failure);
    this.attempt?.cancel();
    this.attempt = undefined;
    this.enter('listening');
    this.setAlarm(Infinity);
  }

  protected override onSettled(): void {
    if (this.slot >= 0) this.channel.identity.freeSlot(this.slot);
    if (this.overdue) for (const attempt of this.overdue) attempt.cancel(this.cancelReason);
  }

  /**
   * The link of an earlier attempt may still be sending the payload. So may this attempt's, if a faulty
   * provider has answered without reading it all.
   */
  private isPayloadFree(attempt: Attempt): boolean {
    return attempt.payloadBytes >= LARGE_PAYLOAD_BYTES && this.framesSent === 1 && attempt.flush();
  }

  /** The provider cannot serve the call, as before a deploy has reached it. Like a refusal, this costs no retry. */
  private onUnimplemented({ endpoint, isSent }: Attempt, failure: Failure): void {
    const entry = this.channel.pool.handlers.entryFor(this.encoded.pattern);
    this.dropAttempt(failure);
    this.retryState ??= new RetryState();
    this.retryState.search ??= new HandlerSearch(entry, failure, endpoint.address);
    this.retryState.search.noteLack(endpoint, isSent);
    this.moveOn();
  }

  private endSearch(search: HandlerSearch): void {
    const failure = search.explain(this.channel.pool.list());
    const { unanswered } = this.retryState!;
    if (unanswered) return this.giveUp(notResent(unanswered.failure, failure.message));
    this.address = search.address;
    this.giveUp(failure);
  }

  /** The attempt may have run. With retries, the provider's record makes another one safe. */
  private resend(attempt: Attempt, reason: UnansweredAttempt['reason'], failure: Failure): void {
    const { channel, encoded } = this;
    if (this.attempts > encoded.retries) return this.giveUp(failure);
    this.retryState ??= new RetryState();
    const { retryState } = this;
    const { endpoint, storeId } = attempt;
    const resendBy = this.startedAt + RESEND_WINDOW_MS;
    retryState.unanswered = { reason, endpoint, storeId, failure, resendBy };
    retryState.lastRefusal = undefined;
    this.attempt = undefined;
    if (!attempt.keepsRecords)
      return this.giveUp(notResent(failure, 'The provider keeps no records of its calls.'));
    if (!channel.budget.tryRetry(now()))
      return this.giveUp(notResent(failure, "The client's retry budget is spent."));
    retryState.resends++;
    this.giveUpAt = Infinity;
    this.enter('pausing');
    this.setAlarm(now() + backoffMs(RESEND, retryState.resends));
    channel.pool.wait(this);
    const { address } = endpoint;
    channels.retry.publish({ pattern: encoded.pattern, attempt: this.attempts, reason, address });
  }

  private forgetOverdue(attempt: Attempt): void {
    const rest = this.overdue?.filter((other) => other !== attempt);
    this.overdue = rest?.length ? rest : undefined;
  }

  /** One of several open attempts has answered. The call keeps that one, and cancels the rest. */
  protected follow(winner: Attempt): void {
    if (!this.overdue) return;
    const attempts = [...this.overdue, this.attempt];
    this.overdue = undefined;
    this.attempt = winner;
    this.address = winner.endpoint.address;
    for (const attempt of attempts) if (attempt !== winner) attempt?.cancel();
  }
}
