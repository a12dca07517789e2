import { andThen, type MaybePromise } from '../../../core/index.js';
import type { Place } from '../../pipeline/limits/place.js';
import type { ServerCall } from '../../pipeline/server-call.js';
import { CLAIM_FAILURES, type Decision, STILL_RUNNING } from '../claim-failures.js';
import { type CallKey, formerFingerprintOf } from '../keys/call-key.js';
import type { KeyPolicy } from '../keys/key-policy.js';
import type { Lease, LeaseHolder, Settlement } from '../lease.js';
import { hasNoAnswer } from '../replay.js';
import { KeyWait } from '../tables/key-wait.js';

/** One run's claims in the idempotency store: one for each name that its key has. */
export class KeyLeases {
  /** Whether the latest claim has ended at `maxWaitMs`. */
  hasWaitedInVain = false;
  private leases: Lease[] = [];
  /** Whether the run has been told that it may start. */
  private isWon = false;
  private ownName: string | undefined;
  /** One for all of the key's names. Undefined if the handler has no `maxWaitMs`. */
  private readonly wait: KeyWait | undefined;

  constructor(
    private readonly policy: KeyPolicy,
    private readonly call: ServerCall,
    private readonly record: LeaseHolder,
    private readonly place: Place | undefined,
  ) {
    const { maxWaitMs } = policy.options;
    this.wait = maxWaitMs === undefined ? undefined : new KeyWait(call, maxWaitMs);
  }

  /** Whether the key is held, or is being claimed. */
  get areOpen(): boolean {
    return this.leases.length > 0;
  }

  /** The name of the abandoned record that has been taken over, if one has. */
  get recoveredKey(): string | undefined {
    const names = this.leases
      .filter(({ isTakenOver }) => isTakenOver)
      .map(({ claim }) => claim.key);
    return names.find((name) => name === this.ownName) ?? names[0];
  }

  /** `legacyFingerprint` is that of the payload as guards and interceptors have left it, if that may differ. */
  claim(key: CallKey, legacyFingerprint: string | undefined): MaybePromise<Decision> {
    const fingerprint = this.record.fingerprintFor(this.policy);
    this.ownName = key.digest;
    const hasOneName = !key.former && !key.listed && !key.unsorted;
    const won = hasOneName
      ? this.lease(key.digest, fingerprint, legacyFingerprint)
      : this.leaseEachName(key, fingerprint, legacyFingerprint);
    return andThen(won, (decision) =>
      andThen(this.checkEarlierAttempts(decision), (checked) => this.conclude(checked)),
    );
  }

  write(settlement: Settlement): MaybePromise<unknown> {
    const { leases, record } = this;
    if (leases.length === 1) return record.settle(leases[0].claim, settlement);
    if (leases.length === 0) return undefined;
    const writes = leases.map(({ claim }) => record.settle(claim, settlement));
    return Promise.all(writes as Promise<void>[]);
  }

  /** Frees a key under which nothing has run. */
  drop(): void {
    void this.write('release');
    this.leases = [];
    this.isWon = false;
  }

  /**
   * Undoes claims that a slow or frozen store has not answered, which would leave the key abandoned. A call
   * that has ended can win no more of them, so its method never starts.
   */
  withdraw(): void {
    if (this.isWon) return;
    for (const { claim } of this.leases) void this.record.owner.leases.release(claim);
  }

  /** Whether it relies on its key, or has a record of its own too, as with a `retryStore` or a short `ttlMs`. */
  private get isRetriedRequest(): boolean {
    return this.call.request.retry !== undefined && !hasNoAnswer(this.call);
  }

  private leaseEachName(
    key: CallKey,
    fingerprint: string,
    legacyFingerprint: string | undefined,
  ): MaybePromise<Decision> {
    // The name with no issuer is always claimed first. Otherwise two providers, of which one has moved its
    // issuer into the list, could each win one name and wait for the other.
    let won = this.leaseFormerName(key, fingerprint);
    for (const name of [key.digest, key.listed, key.unsorted]) {
      if (!name) continue;
      won = andThen(won, (decision) =>
        decision === 'run' ? this.lease(name, fingerprint, legacyFingerprint) : decision,
      );
    }
    return won;
  }

  /**
   * Claims the name that release 0.3 uses, so that no provider of that release runs the key too. If that
   * release has a record there, it has the plain fingerprint, and is replayed. Any other record there may be
   * another user's, so a conflict leaves the decision to the key's own name.
   */
  private leaseFormerName(key: CallKey, fingerprint: string): MaybePromise<Decision> {
    if (!key.former) return 'run';
    const claimed = this.lease(key.former, formerFingerprintOf(key, fingerprint), fingerprint);
    return andThen(claimed, (decision) =>
      decision === CLAIM_FAILURES.conflict ? 'run' : decision,
    );
  }

  private lease(
    key: string,
    fingerprint: string,
    legacyFingerprint: string | undefined,
  ): MaybePromise<Decision> {
    const { call, record, policy, place } = this;
    // The key stands in for the call's own record, so a resend must find the store that the first attempt had.
    const checksStore = record.reliesOnKey && !record.owner.config.retryStore;
    const claim = {
      key,
      sequence: '',
      fingerprint,
      legacyFingerprint: legacyFingerprint === fingerprint ? undefined : legacyFingerprint,
      owner: record.owner.leases.newOwner(),
      storeId: checksStore ? call.request.retry!.storeId : undefined,
      ttlMs: policy.options.ttlMs,
      tombstoneMs: 0,
    };
    // An event may have been given its place ahead of its key, and needs none to wait for another run.
    const onWait = place && ((): void => place.release());
    const mayTakeOver = policy.options.onAbandoned === 'run';
    const onStoredVerdict = (): void => record.setReplayed(this, true);
    const lease = { claim, mayTakeOver, onWait, onStoredVerdict, wait: this.wait };
    this.leases.push(lease);
    return record.owner.claim(call, lease);
  }

  /** A resend may find its key free because the first attempt failed and released it. It is owed that error. */
  private checkEarlierAttempts(decision: Decision): MaybePromise<Decision> {
    const mustCheck = decision === 'run' && this.record.isUncheckedResend && !this.recoveredKey;
    return mustCheck ? this.record.checkEarlierAttempts() : decision;
  }

  private conclude(decision: Decision): Decision {
    this.hasWaitedInVain = decision === STILL_RUNNING;
    if (decision === 'run') {
      this.isWon = true;
      this.record.onChecked();
      return decision;
    }
    this.drop();
    if (decision === 'answered' || !decision.refusal || !this.isRetriedRequest) return decision;
    // Thrown, the refusal would go through the filters and lose the mark that sends the client elsewhere.
    this.call.fail(decision);
    return 'answered';
  }
}
