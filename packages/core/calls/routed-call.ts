import {
  type CancelReason,
  type Failure,
  LEFT_BEHIND,
  type Outcome,
  REPLACED,
  type ReplyFrame,
  type RequestFrame,
} from '../../protocol/index.js';
import { type Alarm, now } from '../alarm-clock.js';
import { Endpoint } from '../providers/endpoint.js';
import type { Waiter } from '../providers/provider-pool.js';
import { Attempt, type AttemptOwner } from './attempt.js';
import { CLIENT_CLOSED, timedOut } from './call-failures.js';
import type { CallListener, EncodedCall } from './encoded-call.js';
import type { ClientChannel } from './client-channel.js';
import { RetryState } from './retry-state.js';

/**
 * - `waiting`: for a provider to connect or to have room, until `giveUpAt`.
 * - `held`: an event that is waiting for earlier events, after a provider refused one.
 * - `pausing`: in the backoff before a resend.
 * - `trying`: `attempt` is queued or sent. Its own time limit runs from the sending.
 * - `listening`: no resend can be made, but an attempt that timed out is still open, and may answer.
 * - `streaming`: `attempt` has given a value, so no time limit or retry applies any more.
 */
export type CallState =
  'waiting' | 'held' | 'pausing' | 'trying' | 'listening' | 'streaming' | 'ended';

/**
 * Takes an `EncodedCall` to a provider, within its deadline. `route` asks the balancer for one and
 * starts an `Attempt`, or waits if none is connected. If the provider refuses, as when it is full
 * or shutting down, the handler has not run, so the call moves on to another at no cost in retries.
 *
 * What happens to an attempt that gets no answer is up to the subclass, `RetryingCall`.
 */
export abstract class RoutedCall implements AttemptOwner, Alarm, Waiter {
  alarmAt = Infinity;
  alarmIndex = -1;
  /** The provider of the latest attempt. */
  address: string | undefined;
  protected state: CallState = 'ended';
  protected readonly startedAt = now();
  protected deadlineAt = Infinity;
  /** By the clock's `awakeNow()`, unlike the other times. */
  protected giveUpAt = Infinity;
  protected attempt: Attempt | undefined;
  protected retryState: RetryState | undefined;
  /** What the providers of its open attempts are told, once the call has been aborted. */
  protected cancelReason: CancelReason | undefined;
  /** Whether the wait that ends at `giveUpAt` is for room, and not for a connection. */
  private isWaitForRoom = false;
  /** When the latest attempt was started, by the same clock. It is not kept for one within `start`. */
  private attemptStartedAt: number | undefined;
  /** Most calls are sent within `start`, and need not read the clock again. */
  private isStarting = true;

  constructor(
    protected readonly channel: ClientChannel,
    protected readonly encoded: EncodedCall,
    protected readonly listener: CallListener,
  ) {}

  /** How often the call has been sent, refusals aside. */
  get attempts(): number {
    return 1 + (this.retryState?.resends ?? 0);
  }

  /** Whether the call waits for providers that have refused it, and not for one to connect. */
  protected get isFleetBusy(): boolean {
    return (
      this.retryState?.lastRefusal?.refusal === 'busy' && this.channel.pool.connected.length > 0
    );
  }

  /** In a rolling restart each provider may leave a call behind in turn, and none of them is full. */
  protected get areAllFull(): boolean {
    return this.isFleetBusy && this.retryState?.lastRefusal !== LEFT_BEHIND;
  }

  /** Whether the call is waiting, and no provider has refused it since it began to wait for a connection. */
  protected get isWaitingForConnection(): boolean {
    return this.state === 'waiting' && !this.isWaitForRoom;
  }

  /** `spentMs` is how much of the call's time has already gone. */
  start(spentMs: number = 0): void {
    const { channel, encoded } = this;
    const refusal =
      encoded.timeoutMs > 0
        ? channel.admit(encoded.head.length + encoded.payload.length)
        : timedOut('timeoutMs', 0);
    if (refusal) return this.listener.onFailure(refusal);
    this.deadlineAt = this.startedAt + encoded.timeoutMs - spentMs;
    this.state = 'trying';
    this.begin();
    this.isStarting = false;
  }

  /**
   * Ends the call from this side. A `'not-run'` failure becomes `'unknown'` if an attempt has been
   * sent, and `'ran'` if a value has come.
   */
  abort(failure: Failure): void {
    if (this.state === 'ended') return;
    const outcome = this.outcomeSoFar;
    if (failure.code === 'DEADLINE_EXCEEDED' || this.encoded.hasParentTimedOut)
      this.cancelReason = 'deadline';
    this.enter('ended');
    this.attempt?.cancel(this.cancelReason);
    this.fail(failure.outcome === 'not-run' ? { ...failure, outcome } : failure);
  }

  onPoolChange(): void {
    if (this.state === 'pausing' && !this.channel.pool.isClosed) this.channel.pool.wait(this);
    else if (this.state === 'waiting' || this.state === 'pausing') this.route();
  }

  onAlarm(): void {
    const { attempt, encoded } = this;
    const time = now();
    if (time >= this.deadlineAt) {
      attempt?.recordTimeout(time);
      const failure = timedOut('timeoutMs', encoded.timeoutMs);
      const why = attempt ? undefined : this.explainWait();
      return this.abort(why ? { ...failure, message: `${failure.message} ${why}` } : failure);
    }
    if (attempt?.isSent) {
      const leftMs = encoded.attemptTimeoutMs - attempt.listenedMs(time);
      if (leftMs > 0) return this.setAlarm(time + leftMs);
      attempt.recordTimeout(time);
      return this.onOverdue(attempt, timedOut('attemptTimeoutMs', encoded.attemptTimeoutMs));
    }
    this.retryState?.busy.clear();
    this.route();
  }

  abstract frameFor(attempt: Attempt): RequestFrame;
  abstract onReply(attempt: Attempt, reply: ReplyFrame): void;
  abstract onFailure(attempt: Attempt, failure: Failure): void;
  abstract onLost(attempt: Attempt, cause: Error | undefined): void;
  /** The call has been admitted, and is to be routed. */
  protected abstract begin(): void;
  protected abstract onOverdue(attempt: Attempt, failure: Failure): void;
  /** A provider has refused the call. */
  protected abstract moveOn(): void;
  /** No provider can take the call now. */
  protected abstract wait(): void;

  protected fail(failure: Failure): void {
    this.listener.onFailure(failure);
  }

  /** No further attempt can be made. */
  protected giveUp(failure: Failure): void {
    this.abort(failure);
  }

  protected maySend(): boolean {
    return true;
  }

  protected candidates(): readonly Endpoint[] {
    const { pool } = this.channel;
    return this.retryState ? this.retryState.candidates(pool.connected) : pool.preferred;
  }

  /** Starts an attempt if a provider can take one. `chosen` is one that has been picked already. */
  protected route(chosen?: Endpoint): void {
    const { channel, encoded } = this;
    if (channel.pool.isClosed) return this.abort(CLIENT_CLOSED);
    const candidates = chosen?.connection ? [chosen] : this.candidates();
    if (candidates.length === 0 || (!chosen && !this.maySend())) return this.wait();
    const endpoint = channel.pick(candidates, encoded);
    if (!(endpoint instanceof Endpoint)) return this.giveUp(endpoint);
    this.send(endpoint);
  }

  /** Starts an attempt at a provider that is connected. */
  protected send(endpoint: Endpoint): void {
    const { channel, encoded } = this;
    this.enter('trying');
    if (!this.retryState?.lastRefusal) this.giveUpAt = Infinity;
    if (this.retryState || !this.isStarting) this.attemptStartedAt = channel.clock.awakeNow();
    this.setAlarm(this.retryState?.unanswered?.resendBy ?? Infinity);
    this.address = endpoint.address;
    const onEnd = channel.observe(endpoint, encoded, this.time);
    this.attempt = new Attempt(this, endpoint, endpoint.connection!, encoded, channel.clock, onEnd);
    this.attempt.start();
  }

  /** The attempt is being sent, and its own time limit runs from now. Returns the time. */
  protected startAttemptClock(attempt: Attempt): number {
    const { attemptTimeoutMs } = this.encoded;
    const { time } = this;
    attempt.recordSent(time);
    if (attemptTimeoutMs !== Infinity || this.retryState) this.setAlarm(time + attemptTimeoutMs);
    return time;
  }

  /**
   * Waits until a provider connects, or for `pauseMs` before the busy ones are tried again. A wait for a
   * connection has `connectTimeoutMs`, and a wait for room has `busyWaitMs`. The call's first wait counts
   * from `since`, by `awakeNow()`. Returns false if the time is up.
   */
  protected waitSince(since: number, pauseMs: number): boolean {
    const { connectTimeoutMs, busyWaitMs = connectTimeoutMs } = this.channel.settings;
    const time = now();
    const awakeTime = this.channel.clock.awakeNow(time);
    const { areAllFull } = this;
    if (this.giveUpAt === Infinity) {
      this.isWaitForRoom = areAllFull;
      this.giveUpAt = since + (areAllFull ? busyWaitMs : connectTimeoutMs);
    } else if (areAllFull && !this.isWaitForRoom && this.state === 'trying') {
      // A provider that has come back has just refused. A refusal from before it went would show nothing.
      this.isWaitForRoom = true;
      this.giveUpAt = awakeTime + busyWaitMs;
    }
    const leftMs = this.giveUpAt - awakeTime;
    if (leftMs <= 0) return false;
    this.waitForPool(time + Math.min(pauseMs, leftMs));
    return true;
  }

  /** The call is routed again when a provider comes or goes, or else at `endsAt`. */
  protected waitForPool(endsAt: number): void {
    // A provider that comes or goes must not start a pause again, or the busy ones might never be retried.
    const isMidPause = this.state === 'waiting' && this.alarmIndex !== -1;
    // Waiters are woken oldest first. An event whose alarm came early, after a stall, must keep its place.
    if (this.state !== 'waiting') this.enter('waiting');
    this.setAlarm(isMidPause ? Math.min(endsAt, this.alarmAt) : endsAt);
    this.channel.pool.wait(this);
  }

  /** The attempt provably did not run, so the call moves on without spending a retry. */
  protected onRefused(attempt: Attempt, failure: Failure): void {
    this.dropAttempt(failure);
    if (failure === REPLACED) return this.route(attempt.endpoint);
    this.retryState ??= new RetryState();
    this.retryState.noteRefusal(attempt.endpoint, failure);
    this.moveOn();
  }

  /**
   * Forgets an attempt that did not run. Say a batch outlasts one restart, and is still queued on the new
   * connection at the next. Those seconds were no wait for a provider, and must not have used up its limit.
   * Only between two refusals of a provider that is full has the call been waiting for room all along.
   */
  protected dropAttempt(failure: Failure): void {
    const { retryState } = this;
    this.attempt = undefined;
    const hasLinkChanged =
      failure === LEFT_BEHIND || failure === REPLACED || retryState?.lastRefusal === LEFT_BEHIND;
    if (hasLinkChanged) this.discountAttempt();
  }

  /** Leaves the time since the latest attempt was started out of the wait for a provider. */
  protected discountAttempt(): void {
    const { attemptStartedAt } = this;
    if (attemptStartedAt !== undefined)
      this.extendWait(this.channel.clock.awakeNow() - attemptStartedAt);
  }

  protected extendWait(byMs: number): void {
    this.giveUpAt += byMs;
  }

  /**
   * Changes state. At its first reply or its end, the call gives up its alarm and its share of the
   * client's limits.
   */
  protected enter(state: CallState): void {
    const { channel, encoded, state: before } = this;
    this.state = state;
    if (before === 'waiting' || before === 'pausing') channel.pool.stopWaiting(this);
    const hasJustSettled = before !== 'streaming' && (state === 'streaming' || state === 'ended');
    if (!hasJustSettled) return;
    channel.clock.clear(this);
    channel.release(encoded.head.length + encoded.payload.length);
    this.onSettled?.();
  }

  /** The call has its first reply, or has failed. */
  protected onSettled?(): void;

  protected setAlarm(stepEndsAt: number): void {
    this.channel.clock.set(this, Math.min(stepEndsAt, this.deadlineAt));
  }

  private get time(): number {
    return this.isStarting ? this.startedAt : now();
  }

  private get outcomeSoFar(): Outcome {
    if (this.state === 'streaming') return 'ran';
    const mayHaveRun = this.attempt?.isSent === true || this.retryState?.unanswered !== undefined;
    return mayHaveRun ? 'unknown' : 'not-run';
  }

  /** Why a call that has run out of time was with no provider, if that is known. */
  private explainWait(): string | undefined {
    const refusal = this.retryState?.lastRefusal;
    if (refusal) return `It was refused: ${refusal.message}`;
    const { pool } = this.channel;
    const problem = pool.connected.length === 0 ? pool.describeDialProblem() : undefined;
    return problem && `No provider was connected (${problem}).`;
  }
}
