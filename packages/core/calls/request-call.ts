import { type CreditLink, LEFT_BEHIND } from '../../protocol/index.js';
import { now } from '../alarm-clock.js';
import type { Backoff } from '../backoff.js';
import type { Attempt } from './attempt.js';
import type { BusyBudget } from './busy-budget.js';
import { RetryingCall } from './retrying-call.js';

const ALL_BUSY: Backoff = { firstMs: 10, maxMs: 250 };
/**
 * A refused call may try each provider once without charge to the `BusyBudget`. If the whole fleet
 * has just refused another call, only this many tries are free.
 */
const FREE_SENDS = 3;

/** Delivers a request. If every provider is full, it waits for room within the client's `BusyBudget`. */
export class RequestCall extends RetryingCall {
  /** Whether a provider has asked for the input, or declined it. Either way it cannot be sent again. */
  private isInputUsed = false;

  /** Where to give credit for replies, once a call that was made with `RequestFlag.Credit` has had one. */
  get creditLink(): CreditLink | undefined {
    return this.attempt;
  }

  protected override get mayMoveOn(): boolean {
    return !this.isInputUsed;
  }

  private get busyBudget(): BusyBudget {
    return this.channel.busyBudgets.after(this.retryState?.lastRefusal, this.encoded.pattern);
  }

  onCredit(attempt: Attempt, bytes: number): void {
    this.isInputUsed = true;
    if (bytes === 0) this.encoded.upload?.stop();
    else this.encoded.upload?.start(attempt);
    this.onInputSent();
  }

  /** An upload that is making progress does not time out. */
  onInputSent(): void {
    if (this.state !== 'trying' || !this.encoded.upload) return;
    this.deadlineAt = now() + this.encoded.renewTimeoutMs();
    this.setAlarm(Infinity);
  }

  protected override begin(): void {
    this.channel.busyBudgets.recordCall(this.encoded.pattern);
    super.begin();
  }

  protected override maySend(): boolean {
    const { retryState: retry, channel } = this;
    if (!retry) return true;
    const { settings } = channel;
    const { busyBudget } = this;
    const isInFirstRound =
      retry.pauses === 0 &&
      (retry.busy.size < FREE_SENDS || settings.busyWaitMs === 0 || !busyBudget.isFleetFull(now()));
    // A provider that restarts may leave a whole batch behind, or refuse it as it closes. None of that shows
    // that the next provider is full.
    const isFree =
      isInFirstRound || retry.lastRefusal === LEFT_BEHIND || this.isWaitingForConnection;
    retry.isOutOfBudget = this.isFleetBusy && !isFree && !busyBudget.trySpend(now());
    return !retry.isOutOfBudget;
  }

  protected moveOn(): void {
    if (this.channel.clock.awakeNow() >= this.giveUpAt) this.wait();
    else this.route();
  }

  protected wait(): void {
    const { retryState: retry } = this;
    if (this.isFleetBusy && !retry!.isOutOfBudget) this.busyBudget.recordFull(now());
    if (this.isRecordOutOfReach) return this.stopWaiting();
    const pauseMs = retry?.nextPauseMs(ALL_BUSY) ?? Infinity;
    if (!this.waitSince(this.channel.clock.awakeNow(), pauseMs)) this.stopWaiting();
  }

  /** If this call had been waiting for room, other waiting calls may now try sooner. */
  protected override onTaken(attempt: Attempt): void {
    super.onTaken(attempt);
    const { channel, retryState } = this;
    if (retryState?.pauses && this.state === 'trying')
      this.busyBudget.recordTaken(channel.pool.size);
  }
}
