import type { Claim, MaybePromise } from '../../core/index.js';
import {
  answerBytes,
  type AnswerFrame,
  encodeAnswer,
  type Failure,
  type IncomingRetryTag,
} from '../../protocol/index.js';
import type { CallRecord } from '../pipeline/call-parts.js';
import type { Invocation } from '../pipeline/invocation.js';
import type { ServerCall } from '../pipeline/server-call.js';
import { IDEMPOTENCY_KEY } from '../idempotency-key.js';
import { CLAIM_FAILURES, type Decision } from './claim-failures.js';
import { contextFor } from './keys/handler-context.js';
import { type KeyPolicy, policyAmong } from './keys/key-policy.js';
import { currentRun, type KeyedRun } from './keys/keyed-run.js';
import { StoreRun } from './keys/store-run.js';
import { TableRun } from './keys/table-run.js';
import type { Lease, LeaseHolder, RecordOwner, Settlement } from './lease.js';

/** The largest answer that is kept. A larger one still blocks a second run. */
const MAX_STORED_BYTES = 1024 * 1024;

/** The claims that one call holds, and its answer on the way into the store. */
export class StoredCall implements CallRecord, LeaseHolder {
  /** Those that have been won, and whose leases must be renewed. */
  readonly claims: Claim[] = [];
  isRecovering = false;
  isChecked = false;
  replayed: readonly AnswerFrame[] = [];
  /** Whether the call has retries, and leaves it to its key to recognise them. */
  reliesOnKey = false;
  /** A copy, since the request lets go of its bytes once they are decoded, and the claim may come later. */
  private readonly tag: IncomingRetryTag | undefined;
  private retryLease: Lease | undefined;
  private runs: KeyedRun[] | undefined;
  /** Of the payload as it was sent, for each handler. One that could not be made is a function that throws. */
  private fingerprints: (string | (() => never))[] | undefined;
  /** Undefined once the answer is too large to keep. */
  private frames: AnswerFrame[] | undefined = [];
  private bytes = 0;

  constructor(
    readonly owner: RecordOwner,
    private readonly call: ServerCall,
  ) {
    const { retry } = call.request;
    this.tag = retry && {
      slot: retry.slot,
      callId: retry.callId,
      storeId: retry.storeId,
      content: retry.content,
    };
  }

  get servesResends(): boolean {
    return this.reliesOnKey || (this.retryLease !== undefined && this.claims.length > 0);
  }

  get isUncheckedResend(): boolean {
    return this.reliesOnKey && !this.isChecked && this.call.request.attempt > 1;
  }

  get forgetsErrors(): boolean {
    return (
      this.reliesOnKey &&
      !this.retryLease &&
      this.call.route!.policies[0].options.keyTable !== undefined
    );
  }

  get keyedHandler(): KeyedRun | undefined {
    // This serves the context that an event's handlers share, as a request-scoped provider is given it.
    if (!this.call.route?.handler.next) return this.runs?.[0];
    return this.runs?.find((run) => run === currentRun());
  }

  onDecoded(payload: unknown): void {
    const hasKey = this.call.getHeader(IDEMPOTENCY_KEY) !== undefined;
    this.fingerprints = this.call.route!.policies.map((policy) => {
      try {
        return hasKey || policy.options.key ? policy.fingerprint(payload) : '';
      } catch (error) {
        return () => {
          throw error;
        };
      }
    });
  }

  fingerprintFor(policy: KeyPolicy): string {
    const fingerprint = this.fingerprints![this.call.route!.policies.indexOf(policy)];
    return typeof fingerprint === 'string' ? fingerprint : fingerprint();
  }

  runKeyed(invocation: Invocation): Promise<unknown> | undefined {
    const policy = policyAmong(invocation.interceptors.list);
    if (!policy) return undefined;
    let run = this.runs?.find((each) => each.invocation === invocation);
    if (!run) {
      const Run = policy.options.keyTable ? TableRun : StoreRun;
      run = new Run(policy, invocation, this.call, this);
      const name = this.runs && invocation.interceptors.handlerName;
      if (this.runs?.some((other) => other.invocation.interceptors.handlerName === name)) {
        throw new Error(
          `@Idempotent: two handlers of one event are named ${name}, and would share a record. Rename one.`,
        );
      }
      (this.runs ??= []).push(run);
      const { args } = invocation;
      if (this.call.route!.handler.next) args[1] = contextFor(run, this.call, args[1] as object);
    }
    return run.start();
  }

  claimRetry(): MaybePromise<Decision> {
    const { call, owner } = this;
    if (this.retryLease || !call.request.retry || call.route!.isRepeatable) return 'run';
    const conclude = (decision: Decision): Decision => {
      this.isChecked = true;
      // The earlier attempt's provider has died. From here the call's key decides, if it has one.
      this.isRecovering = decision === CLAIM_FAILURES.abandoned && call.route!.recovers;
      if (this.isRecovering || decision === 'run') return 'run';
      if (decision !== 'answered') call.fail(decision);
      return 'answered';
    };
    const decision = owner.claim(call, (this.retryLease = owner.retryLease(call, this.tag!)));
    return decision instanceof Promise ? decision.then(conclude) : conclude(decision);
  }

  async checkEarlierAttempts(): Promise<Decision> {
    if (this.retryLease) return 'run';
    const decision = await this.owner.claimAtOnce(
      this.call,
      (this.retryLease = this.owner.retryLease(this.call, this.tag!)),
    );
    // Whoever holds that record does not hold the key, so has not started, or has been taken over.
    const isHeld = decision === CLAIM_FAILURES.running || decision === CLAIM_FAILURES.abandoned;
    return isHeld && !this.call.cancellation ? 'run' : decision;
  }

  async recordForResends(answer: Settlement): Promise<void> {
    if (!this.reliesOnKey || this.retryLease) return;
    const { claim } = (this.retryLease = this.owner.retryLease(this.call, this.tag!));
    if ((await this.owner.leases.claim(claim)).state === 'claimed') await this.write(claim, answer);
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
    const answer = this.add(last) ? this.frames : undefined;
    let written: MaybePromise<unknown> =
      this.retryLease && this.settle(this.retryLease.claim, this.call.shedAs ? 'release' : answer);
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
  }

  onCancelledByCaller(reason: Failure): void {
    this.owner.onAttemptCancelled(this.call, reason);
  }

  private write(claim: Claim, settlement: Settlement): MaybePromise<void> {
    const { leases } = this.owner;
    if (typeof settlement === 'string') return leases[settlement](claim);
    const bytes = settlement?.reduce((sum, frame) => sum + answerBytes(frame), 0) ?? Infinity;
    const answer = bytes <= MAX_STORED_BYTES ? encodeAnswer(settlement!, bytes) : undefined;
    return leases.complete(claim, answer);
  }
}
