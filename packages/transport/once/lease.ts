// What a keyed run, its call's record and the server's deduplicator know of each other.
import type { Claim, IdempotencyStore, MaybePromise, ServiceId } from '../../core/index.js';
import type { AnswerFrame, CodecTable, Failure, IncomingRetryTag } from '../../protocol/index.js';
import type { ServerCall } from '../pipeline/server-call.js';
import type { ServerLog } from '../pipeline/server-log.js';
import type { Decision } from './claim-failures.js';
import type { KeyPolicy } from './keys/key-policy.js';
import type { LeaseManager, LeaseRequest } from './lease-manager.js';
import type { KeyLines } from './tables/key-lines.js';

/** The server's options that deduplication depends on. */
export interface OnceConfig {
  readonly service: ServiceId | undefined;
  readonly codecs: CodecTable;
  /** Where there is a `retryStore`, this stands for both stores. */
  readonly idempotencyStore: IdempotencyStore;
  readonly retryStore: IdempotencyStore | undefined;
  /** Whether keys are kept in the server's own memory, since the app has given no store. */
  readonly hasDefaultStore: boolean;
}

/** A claim that a call makes. Once it is won, it is renewed until it is settled. */
export interface Lease extends LeaseRequest {
  isTakenOver?: boolean;
  /** The key is that of an event's handler, and holds its verdict. */
  readonly onStoredVerdict?: () => void;
}

/**
 * What a record is ended with: it is freed, its outcome is left unknown, or it is given an answer.
 * A Buffer is the verdict on an event's handler. `undefined` says that the call has run, and has nothing to keep.
 */
export type Settlement = 'release' | 'abandon' | readonly AnswerFrame[] | Buffer | undefined;

/** A call's record. `StoredCall` implements it. */
export interface LeaseHolder {
  readonly owner: RecordOwner;
  /** Whether the call has `retries`, and leaves it to its key to recognise them. That saves a claim. */
  readonly reliesOnKey: boolean;
  readonly isUncheckedResend: boolean;
  /** Whether the call's earlier attempt was abandoned, so that it may run only under a key. */
  readonly isRecovering: boolean;
  /** What a call that is not to run has been sent: a stored answer, or a refusal. */
  readonly givenAnswer: readonly AnswerFrame[];
  /** It is now known that no earlier attempt of the call has an answer to give. */
  onChecked(): void;
  /** Says whether one handler's result or verdict is a stored one. `handler` is any object that stands for it. */
  setReplayed(handler: object, isReplayed: boolean): void;
  /** Of the payload as it was sent. It throws if the handler's own `fingerprint` did. */
  fingerprintFor(policy: KeyPolicy): string;
  /** Claims the record by which a call with retries is known, if that is still to do. A refusal ends the call. */
  claimRetry(): MaybePromise<Decision>;
  /** For a resend that has won its key: an earlier attempt may have failed, and released it. */
  checkEarlierAttempts(): Promise<Decision>;
  /** Keeps an answer for `checkEarlierAttempts`, before the key is released. */
  recordForResends(answer: Settlement): Promise<void>;
  /** Takes on a claim that was won. Returns false, and frees it, if the call is no longer wanted. */
  hold(claim: Claim): boolean;
  /** It does nothing unless the claim is held. */
  settle(claim: Claim, settlement: Settlement): MaybePromise<void>;
}

/** A server's `Deduplicator`. */
export interface RecordOwner {
  readonly config: OnceConfig;
  readonly log: ServerLog;
  readonly leases: LeaseManager;
  readonly keyLines: KeyLines;
  retryLease(call: ServerCall, tag: IncomingRetryTag, onWait?: () => void): Lease;
  /** Claims a record for the call. If a run holds it, this waits, and replays that run's answer. */
  claim(call: ServerCall, lease: Lease): MaybePromise<Decision>;
  /** As `claim`, but it does not wait for another run. */
  claimAtOnce(call: ServerCall, lease: Lease): Promise<Decision>;
  onAttemptCancelled(call: ServerCall, reason: Failure): void;
}
