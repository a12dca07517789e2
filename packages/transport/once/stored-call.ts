import { andThen, type Claim, isThenable, type MaybePromise } from '../../core/index.js';
import {
  answerBytes,
  type AnswerFrame,
  encodeAnswer,
  type Failure,
  FrameType,
  ignoreRejection,
  type IncomingRetryTag,
} from '../../protocol/index.js';
import { IDEMPOTENCY_KEY } from '../idempotency-key.js';
import type { Interceptors } from '../nest/interceptor-hook.js';
import type { CallRecord, KeyedHandler } from '../pipeline/call-parts.js';
import type { Invocation } from '../pipeline/invocation.js';
import { chainOf } from '../pipeline/route.js';
import type { ServerCall } from '../pipeline/server-call.js';
import { CLAIM_FAILURES, type Decision, isRefusal } from './claim-failures.js';
import { type KeyedRoute, mayHaveKey } from './keyed-route.js';
import { whenDecoded } from './keys/async-payload.js';
import { type KeyPolicy, policyAmong } from './keys/key-policy.js';
import type { Lease, LeaseHolder, RecordOwner, Settlement } from './lease.js';
import { contextFor } from './runs/handler-context.js';
import { currentRun, type KeyedRun } from './runs/keyed-run.js';
import { StoreRun } from './runs/store-run.js';
import { TableRun } from './tables/table-run.js';
import { runTransactional } from './transactions/run-transactional.js';
import { TransactionalHandler } from './transactions/transactional-handler.js';

/** The largest answer that is kept. A larger one still blocks a second run. */
const MAX_STORED_BYTES = 1024 * 1024;

/** Given for a call that may be answered from its key, and must start no work. */
export interface ReplayOnly {
  /** The key has no answer. `isNew` if it is certain that no call with it has run. This ends the call. */
  onNoAnswer(isNew: boolean): void;
}

/**
 * What a call with `retries` knows of its earlier attempts.
 *
 * - `unchecked`: nothing yet.
 * - `checked`: the store has been asked.
 * - `recovering`: one was running on a provider that died, so this one may run only by taking over its key.
 */
type EarlierAttempts = 'unchecked' | 'checked' | 'recovering';

/** How a resend of a call is recognised. It is `none` if there will be none, or it may run again. */
type Resends = 'none' | 'by-call-id' | 'by-key';

/**
 * The claims that one call holds, and its answer on the way into the store.
 *
 * A call can have two kinds of record. With `retries` it has one under its call id, which answers a resend
 * after a lost connection. With an idempotency key it has one for each `@Idempotent` handler, which answers
 * any later call with that key. Those belong to its `KeyedRun`s. A key that outlasts every resend does both
 * jobs, and then the call `reliesOnKey` and has no record under its id.
 */
export class StoredCall implements CallRecord, LeaseHolder {
  /** Those that have been won, and whose leases must be renewed. */
  readonly claims: Claim[] = [];
  /** A copy, since the request lets go of its bytes once they are decoded, and the claim may come later. */
  private readonly tag: IncomingRetryTag | undefined;
  private retryLease: Lease | undefined;
  private retryDecision: MaybePromise<Decision> = 'run';
  private earlierAttempts: EarlierAttempts = 'unchecked';
  /** The whole answer, if a store had it. */
  private replayed: readonly AnswerFrame[] | undefined;
  /** The error that the call has ended with, such as a store's refusal. */
  private lastError: AnswerFrame | undefined;
  /** The handlers whose key had a row or a verdict. The answer is then made anew from those. */
  private replayedHandlers: Set<object> | undefined;
  private runs: KeyedRun[] | undefined;
  private transactionals: TransactionalHandler[] | undefined;
  /** Of the payload as it was sent, for each handler. One that could not be made is a function that throws. */
  private fingerprints: (string | (() => never))[] | undefined;
  /** Set until an async `decode` has given the payload. */
  private decoding: Promise<void> | undefined;
  /** Undefined once the answer is too large to keep. */
  private frames: AnswerFrame[] | undefined = [];
  private bytes = 0;
  private encoded: { frames: readonly AnswerFrame[]; answer: Buffer | undefined } | undefined;

  constructor(
    readonly owner: RecordOwner,
    private readonly call: ServerCall,
    private readonly route: KeyedRoute,
    readonly resends: Resends,
    private readonly replayOnly: ReplayOnly | undefined,
  ) {
    const { retry } = call.request;
    this.tag = retry && {
      slot: retry.slot,
      callId: retry.callId,
      storeId: retry.storeId,
      content: retry.content,
    };
  }

  get reliesOnKey(): boolean {
    return this.resends === 'by-key';
  }

  get isReplay(): boolean {
    if (this.replayed) return true;
    const { replayedHandlers } = this;
    return (
      replayedHandlers !== undefined && replayedHandlers.size === chainOf(this.route.handler).length
    );
  }

  get givenAnswer(): readonly AnswerFrame[] {
    return this.replayed ?? (this.lastError ? [this.lastError] : []);
  }

  get isRecovering(): boolean {
    return this.earlierAttempts === 'recovering';
  }

  get servesResends(): boolean {
    return this.reliesOnKey || (this.retryLease !== undefined && this.claims.length > 0);
  }

  get isUncheckedResend(): boolean {
    const isResend = this.call.request.attempt > 1;
    return this.reliesOnKey && isResend && this.earlierAttempts === 'unchecked';
  }

  get keyedHandler(): KeyedHandler | undefined {
    if (!this.route.handler.next) return this.runs?.[0] ?? this.transactionals?.[0];
    // An event's handlers share the context that a request-scoped provider is given, so go by the async context.
    return this.runs?.find((run) => run === currentRun());
  }

  onChecked(): void {
    if (this.earlierAttempts === 'unchecked') this.earlierAttempts = 'checked';
  }

  onReplay(frames: readonly AnswerFrame[]): void {
    this.replayed = frames;
  }

  setReplayed(handler: object, isReplayed: boolean): void {
    if (isReplayed) {
      this.replayedHandlers ??= new Set();
      this.replayedHandlers.add(handler);
    } else {
      this.replayedHandlers?.delete(handler);
    }
  }

  qualify(failure: Failure): Failure {
    // A guard has refused a resend, say for a token that has expired since. The first attempt may have run.
    if (this.isUncheckedResend) return { ...failure, outcome: 'unknown', isThrown: false };
    // A rollback leaves no record, so another attempt of the call may still take effect.
    const isUnrecorded =
      this.reliesOnKey && !this.retryLease && this.route.policies[0].isInDatabase;
    return isUnrecorded ? { ...failure, isUnrecorded } : failure;
  }

  onDecoded(payload: unknown): void {
    if (isThenable(payload) && mayHaveKey(this.call, this.route)) {
      this.decoding = whenDecoded(payload, (value) => this.onDecoded(value));
      return ignoreRejection(this.decoding);
    }
    this.decoding = undefined;
    const hasKey = this.call.getHeader(IDEMPOTENCY_KEY) !== undefined;
    this.fingerprints = this.route.policies.map((policy) => {
      try {
        return hasKey || policy.options.key ? policy.fingerprint(payload) : '';
      } catch (error) {
        // It is thrown after the guards, where the app's filters see it.
        return () => {
          throw error;
        };
      }
    });
  }

  fingerprintFor(policy: KeyPolicy): string {
    const fingerprint = this.fingerprints![this.route.policies.indexOf(policy)];
    return typeof fingerprint === 'string' ? fingerprint : fingerprint();
  }

  runKeyed(invocation: Invocation, interceptors: Interceptors): Promise<unknown> | undefined {
    const policy = policyAmong(interceptors.list, this.route.policies);
    if (!policy) return undefined;
    if (this.decoding) return this.runOnceDecoded(invocation, interceptors);
    if (policy.options.transactional) return this.transact(policy, invocation, interceptors);
    // A pre-request hook that retries comes here again.
    const run =
      this.runs?.find((each) => each.invocation === invocation) ??
      this.addRun(policy, invocation, interceptors);
    return this.replayOnly ? this.lookUp(run, this.replayOnly) : run.run();
  }

  claimRetry(onWait?: () => void): MaybePromise<Decision> {
    const { call, owner, route } = this;
    // Another of an event's handlers may have asked already, and be waiting for the store.
    if (this.retryLease || !this.tag || this.resends === 'none') return this.retryDecision;
    this.retryLease = owner.retryLease(call, this.tag, onWait);
    this.retryDecision = andThen(owner.claim(call, this.retryLease), (decision): Decision => {
      const mayRecover = decision === CLAIM_FAILURES.abandoned && route.recovers;
      this.earlierAttempts = mayRecover ? 'recovering' : 'checked';
      // The Promise gives way to its value. An event with no key would await it, and one with a key would overtake.
      this.retryDecision = mayRecover || decision === 'run' ? 'run' : 'answered';
      if (!mayRecover && isRefusal(decision)) call.fail(decision);
      return this.retryDecision;
    });
    return this.retryDecision;
  }

  async checkEarlierAttempts(): Promise<Decision> {
    if (this.retryLease) return 'run';
    this.retryLease = this.owner.retryLease(this.call, this.tag!);
    const decision = await this.owner.claimAtOnce(this.call, this.retryLease);
    // Say that the first attempt claimed its id on a provider that then died in a guard. This attempt holds the
    // key, so that one never reached the method, and there is no answer to wait for.
    const isHeld = decision === CLAIM_FAILURES.running || decision === CLAIM_FAILURES.abandoned;
    return isHeld && !this.call.cancellation ? 'run' : decision;
  }

  async recordForResends(answer: Settlement): Promise<void> {
    if (!this.reliesOnKey || this.retryLease) return;
    this.retryLease = this.owner.retryLease(this.call, this.tag!);
    const { claim } = this.retryLease;
    const { state } = await this.owner.leases.claim(claim);
    if (state === 'claimed') await this.write(claim, answer);
  }

  hold(claim: Claim): boolean {
    const isWanted = !this.call.cancellation && !this.call.isFinished;
    if (isWanted) this.claims.push(claim);
    else void this.owner.leases.release(claim);
    return isWanted;
  }

  add(frame: AnswerFrame): boolean {
    if (this.claims.length === 0) return false;
    this.bytes += answerBytes(frame);
    if (this.bytes > MAX_STORED_BYTES) this.frames = undefined;
    this.frames?.push(frame);
    return this.frames !== undefined;
  }

  close(last: AnswerFrame): MaybePromise<unknown> {
    if (last.type === FrameType.Error) this.lastError = last;
    const answer = this.add(last) ? this.frames : undefined;
    // A call that was refused, or only looked up, has not run, so its resend may.
    const isRefused = last.type === FrameType.Error && last.failure.refusal !== undefined;
    // Nor has one that was told 409, and by the time of its resend the key may have an answer.
    const hasWaitedInVain = this.runs?.every(
      (run) => run instanceof StoreRun && run.hasWaitedInVain,
    );
    const isUnanswered = hasWaitedInVain && !this.route.handler.next;
    const forResends = isRefused || isUnanswered || this.replayOnly ? 'release' : answer;
    let written: MaybePromise<unknown> =
      this.retryLease && this.settle(this.retryLease.claim, forResends);
    for (const run of this.runs ?? []) {
      const write = run.close(last, answer);
      if (write) written = written ? Promise.all([written, write] as Promise<unknown>[]) : write;
    }
    return written;
  }

  settle(claim: Claim, settlement: Settlement): MaybePromise<void> {
    const index = this.claims.indexOf(claim);
    if (index < 0) return undefined;
    this.claims.splice(index, 1);
    return this.write(claim, settlement);
  }

  withdraw(): void {
    for (const run of this.runs ?? []) run.withdraw();
    const isHandedBack = this.call.cancellation?.refusal !== undefined;
    if (isHandedBack && this.retryLease) void this.owner.leases.release(this.retryLease.claim);
  }

  onCancelledByCaller(reason: Failure): void {
    this.owner.onAttemptCancelled(this.call, reason);
  }

  private async runOnceDecoded(
    invocation: Invocation,
    interceptors: Interceptors,
  ): Promise<unknown> {
    try {
      await this.decoding;
    } catch (error) {
      this.call.work?.onKeyUnreadable();
      throw error;
    }
    return this.runKeyed(invocation, interceptors);
  }

  private addRun(policy: KeyPolicy, invocation: Invocation, interceptors: Interceptors): KeyedRun {
    const Run = policy.options.keyTable ? TableRun : StoreRun;
    const run = new Run(policy, invocation, interceptors, this.call, this);
    this.separateFromSiblings(run);
    this.runs = this.runs ? [...this.runs, run] : [run];
    return run;
  }

  private async transact(
    policy: KeyPolicy,
    invocation: Invocation,
    interceptors: Interceptors,
  ): Promise<unknown> {
    // The provider is overloaded, and to look the key up would take one of its transactions.
    if (this.replayOnly) return this.replayOnly.onNoAnswer(false);
    let handler = this.transactionals?.find((each) => each.invocation === invocation);
    if (!handler) {
      handler = new TransactionalHandler(policy, invocation, interceptors, this.call, this);
      this.separateFromSiblings(handler);
      this.transactionals = [...(this.transactionals ?? []), handler];
    }
    return handler.inTurn(() => runTransactional(handler));
  }

  /** Each of an event's handlers has a key of its own, and a context that answers for that key. */
  private separateFromSiblings(handler: KeyedRun | TransactionalHandler): void {
    if (!this.route.handler.next) return;
    const { args } = handler.invocation;
    const hasOwnTx = handler instanceof TransactionalHandler;
    args[1] = contextFor(handler, this.call, args[1] as object, hasOwnTx);
  }

  /** A store can only be asked by claiming. If that wins the key, `close` frees it, as for any work that has not started. */
  private async lookUp(run: KeyedRun, replayOnly: ReplayOnly): Promise<unknown> {
    const decision = await run.claimAhead();
    if (decision === 'answered') return undefined;
    // The key refuses the call, as for another payload. That is its answer, and is thrown in the usual place.
    if (isRefusal(decision)) return run.run();
    const hasNoKey = decision === 'run' && run.key === undefined;
    return replayOnly.onNoAnswer(hasNoKey || run.isKnownToBeNew);
  }

  private write(claim: Claim, settlement: Settlement): MaybePromise<void> {
    const { leases } = this.owner;
    if (typeof settlement === 'string') return leases[settlement](claim);
    if (Buffer.isBuffer(settlement)) return leases.complete(claim, settlement);
    return leases.complete(claim, settlement && this.encode(settlement));
  }

  /** Undefined for an answer that is too large to keep. A call with two records gives both the same bytes. */
  private encode(frames: readonly AnswerFrame[]): Buffer | undefined {
    if (this.encoded?.frames === frames) return this.encoded.answer;
    const bytes = frames.reduce((sum, frame) => sum + answerBytes(frame), 0);
    const answer = bytes <= MAX_STORED_BYTES ? encodeAnswer(frames, bytes) : undefined;
    this.encoded = { frames, answer };
    return answer;
  }
}
