import {
  andThen,
  digest,
  type MaybePromise,
  MemoryIdempotencyStore,
  RESEND_WINDOW_MS,
  TOMBSTONE_MS,
} from '../../core/index.js';
import type { Failure, IncomingRetryTag } from '../../protocol/index.js';
import type { ServerCall } from '../pipeline/server-call.js';
import type { ServerLog } from '../pipeline/server-log.js';
import { ServerRequest } from '../pipeline/server-request.js';
import { ATTEMPT_DIFFERS, CALL_IS_OVER, CLAIM_FAILURES, type Decision } from './claim-failures.js';
import { type KeyedRoute, mayHaveKey } from './keyed-route.js';
import type { Lease, OnceConfig, RecordOwner } from './lease.js';
import { type AcquireResult, isKeyClaim, LeaseManager } from './lease-manager.js';
import { replay } from './replay.js';
import { type ReplayOnly, StoredCall } from './stored-call.js';
import { KeyLines } from './tables/key-lines.js';

const MAX_VERBATIM_BYTES = 1024;

export interface DeduplicatorHost {
  runningCalls(): readonly ServerCall[];
  /** Tells every client the store's identity. */
  announceStore(storeId: string): void;
}

/**
 * Runs a call once, however often it arrives. Duplicates are recognised in two ways: by the call id
 * on each attempt of a retried call, before the guards, and by an idempotency key, after them.
 * Either way the call claims a record in the store, and waits for the answer if another call holds it.
 */
export class Deduplicator implements RecordOwner {
  readonly leases: LeaseManager;
  readonly keyLines = new KeyLines();
  private storeId: string | undefined;
  private identityRefresh: Promise<void> | undefined;

  constructor(
    readonly config: OnceConfig,
    readonly log: ServerLog,
    private readonly host: DeduplicatorHost,
  ) {
    this.leases = new LeaseManager(
      config.idempotencyStore,
      () => host.runningCalls().flatMap((call) => recordOf(call)?.claims ?? []),
      log,
    );
  }

  /** Gives the call a record, if it may be resent or has an `@Idempotent` handler. */
  prepare(call: ServerCall, route: KeyedRoute, replayOnly?: ReplayOnly): void {
    const mayBeResent = call.kind === 'request' || call.isConfirmed;
    if (mayBeResent && call.request.retry && !route.isRepeatable) {
      const resends = this.mayRelyOnKey(call, route) ? 'by-key' : 'by-call-id';
      call.recordIn(new StoredCall(this, call, route, resends, replayOnly));
    } else if (route.isIdempotent) {
      call.recordIn(new StoredCall(this, call, route, 'none', replayOnly));
    }
  }

  /**
   * Calls `run`, unless another attempt has run or is running: the call then ends with that one's answer, or an
   * error. `onWait` is called if it has to wait for that attempt.
   */
  runOnce(call: ServerCall, run: () => void, onWait?: () => void): void {
    const record = recordOf(call);
    if (record?.resends !== 'by-call-id') return run();
    void andThen(record.claimRetry(onWait), (decision) => {
      if (decision === 'run') run();
    });
  }

  claim(call: ServerCall, lease: Lease): MaybePromise<Decision> {
    const result = this.leases.acquire(lease, call);
    if (!(result instanceof Promise)) return this.decide(call, lease, result);
    return call.waitToStart(result.then((settled) => this.decide(call, lease, settled)));
  }

  async claimAtOnce(call: ServerCall, lease: Lease): Promise<Decision> {
    return this.decide(call, lease, await this.leases.claim(lease.claim));
  }

  retryLease(call: ServerCall, tag: IncomingRetryTag, onWait?: () => void): Lease {
    const claim = {
      key: tag.slot,
      sequence: tag.callId,
      fingerprint: this.retryFingerprint(call, tag),
      owner: this.leases.newOwner(),
      storeId: tag.storeId,
      ttlMs: Math.min(call.request.timeoutMs || Infinity, RESEND_WINDOW_MS),
      tombstoneMs: TOMBSTONE_MS,
    };
    return { claim, mayTakeOver: false, onWait };
  }

  /** A resend was waiting for its first attempt, whose link is gone. If its caller cancels, nobody wants that run. */
  onAttemptCancelled(resend: ServerCall, reason: Failure): void {
    const { retry, attempt } = resend.request;
    if (!retry || attempt === 1) return;
    const original = this.host.runningCalls().find((call) => {
      const other = call.request.retry;
      return (
        call instanceof ServerRequest &&
        call.isDetached &&
        call.record?.servesResends &&
        other?.callId === retry.callId &&
        other.slot === retry.slot
      );
    });
    original?.onCancelledByCaller(reason);
  }

  /** Reads the store's identity again, and passes it on to clients. It never rejects. */
  refreshStoreIdentity(): Promise<void> {
    this.identityRefresh ??= Promise.resolve()
      .then(() => this.config.idempotencyStore.identity())
      .then((storeId) => {
        if (!/^[0-9a-f]{32}$/.test(storeId))
          throw new TypeError('its identity is not 32 hex digits.');
        this.storeId = storeId;
        this.host.announceStore(storeId);
      })
      .catch((error: unknown) => this.log.storeFailed(error))
      .finally(() => {
        this.identityRefresh = undefined;
      });
    return this.identityRefresh;
  }

  /** A key that outlasts every attempt recognises them all, so the call needs no record of its own. */
  private mayRelyOnKey(call: ServerCall, route: KeyedRoute): boolean {
    if (!mayHaveKey(call, route)) return false;
    // In a database an event's failure leaves nothing behind, so its resend is no different from a repeat.
    if (call.isConfirmed)
      return route.takesKey && route.policies.every((each) => each.isInDatabase);
    if (route.handler.isEventHandler) return false;
    const [{ isInDatabase, options }] = route.policies;
    if (isInDatabase) return true;
    // With a `retryStore`, a client knows only that store's identity, so the call needs a record there. The
    // exception is a resend whose first attempt went to another provider: only its key can answer that.
    const isOnRetryStore =
      this.config.retryStore &&
      (call.request.attempt === 1 || call.request.retry!.storeId === this.storeId);
    // A key that expired before the last resend arrived would let that resend run the handler again.
    return !isOnRetryStore && options.ttlMs >= RESEND_WINDOW_MS + TOMBSTONE_MS;
  }

  private decide(call: ServerCall, lease: Lease, result: AcquireResult): MaybePromise<Decision> {
    const record = recordOf(call)!;
    lease.isTakenOver = result.state === 'taken-over';
    switch (result.state) {
      case 'claimed':
      case 'taken-over':
        return record.hold(lease.claim) ? 'run' : CALL_IS_OVER;
      case 'done':
        return replay(call, lease, result.outcome, this.config.codecs, (frames) =>
          record.onReplay(frames),
        );
      case 'conflict':
        return isKeyClaim(lease.claim) ? CLAIM_FAILURES.conflict : ATTEMPT_DIFFERS;
      case 'other-store':
        this.log.refused(call.request.pattern, call.route?.pattern, 'other-store');
        // The client may only be out of date, so it hears the present identity before the refusal.
        return this.refreshStoreIdentity().then(() => CLAIM_FAILURES['other-store']);
      case 'store-failed':
      case 'full':
        return this.claimWhenStoreIsBack(call, lease, CLAIM_FAILURES[result.state]);
      default:
        return CLAIM_FAILURES[result.state];
    }
  }

  private async claimWhenStoreIsBack(
    call: ServerCall,
    lease: Lease,
    outage: Failure,
  ): Promise<Decision> {
    let result: AcquireResult | undefined;
    await call.outlastOutage(async () => {
      // The claim that failed may have landed, and would look like another run until it has been released.
      const isReleased = (await this.leases.failedWrites.flush(lease.claim.key)) ?? true;
      if (!isReleased || call.cancellation) return false;
      // That release may yet be repeated. A new owner keeps it from freeing this claim.
      lease.claim = { ...lease.claim, owner: this.leases.newOwner() };
      const next = await this.leases.acquire(lease, call);
      if (next.state !== 'store-failed' && next.state !== 'full') result = next;
      return result !== undefined;
    });
    if (result) return this.decide(call, lease, result);
    this.log.refused(call.request.pattern, call.route?.pattern, 'store');
    return outage;
  }

  /** A resend is answered before the guards. So this covers the headers and the certificate, which must be the same. */
  private retryFingerprint({ connection }: ServerCall, { content }: IncomingRetryTag): string {
    // A short request that stays in this process is its own fingerprint, at a tenth of a hash's cost.
    const isVerbatim =
      content.length <= MAX_VERBATIM_BYTES &&
      (this.config.retryStore ?? this.config.idempotencyStore) instanceof MemoryIdempotencyStore;
    const request = isVerbatim ? content.toString('latin1') : digest(content);
    return connection.certificate ? connection.certificate.fingerprint256 + request : request;
  }
}

function recordOf(call: ServerCall): StoredCall | undefined {
  return call.record as StoredCall | undefined;
}
