import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  type Backoff,
  backoffMs,
  type Claim,
  type ClaimResult,
  type IdempotencyStore,
  isThenable,
  type MaybePromise,
  OwnContext,
} from '../../core/index.js';
import type { ServerLog } from '../pipeline/server-log.js';
import { type FailedWrite, FailedWrites } from './failed-writes.js';

/** How often a duplicate asks whether the first run has ended. */
const POLL: Backoff = { firstMs: 4, maxMs: 200 };

/** How a claim ended. It is `'running'` only if the call ended while it waited. */
export type AcquireResult =
  | ClaimResult
  /** The record was abandoned, and this claim now holds it. */
  | { readonly state: 'taken-over' }
  /** Another run still holds the record, and the claim may wait no longer. */
  | { readonly state: 'still-running' }
  | { readonly state: 'store-failed' };

const STORE_FAILED: AcquireResult = { state: 'store-failed' };
const OUT_OF_TIME: AcquireResult = { state: 'still-running' };
const TAKEN_OVER: AcquireResult = { state: 'taken-over' };
const FAILED = Symbol('failed');

/** Whether a claim is on an idempotency key. The other kind, on a retried call's slot, has that call's id. */
export function isKeyClaim(claim: Claim): boolean {
  return claim.sequence === '';
}

export interface LeaseRequest {
  claim: Claim;
  /** Whether the claim may take over a record that another run has abandoned. */
  readonly mayTakeOver: boolean;
  /** The claim has to wait for another run. */
  readonly onWait?: () => void;
  /** How long it may wait for another run. With none, it waits for as long as its call lasts. */
  readonly wait?: { readonly remainingMs: number };
}

/** The call on whose behalf a claim is made. */
export interface Claimant {
  /** Set once the call no longer wants an answer. */
  readonly cancellation: unknown;
  /** Whether it has been answered without the claim, as by a timeout interceptor. */
  readonly isFinished: boolean;
}

/**
 * Every operation that a server makes on its idempotency store. It waits while another run holds a
 * record, and renews the leases of this server's own runs. Nothing here throws, and a store that
 * answers synchronously costs no promise.
 */
export class LeaseManager {
  readonly failedWrites: FailedWrites;
  /** Unique to this server. */
  readonly ownerPrefix = randomBytes(9).toString('base64url');
  /** Timers that serve all calls are made in this, and not in the async context of the first to need one. */
  private readonly ownContext = new OwnContext('WireLeases');
  private ownerCount = 0;
  private renewal: NodeJS.Timeout | undefined;

  /** `listHeld` gives the claims that have been won and are not yet completed or released. */
  constructor(
    private readonly store: IdempotencyStore,
    private readonly listHeld: () => readonly Claim[],
    private readonly log: ServerLog,
  ) {
    this.failedWrites = new FailedWrites((message) => log.warn('lost-write', message));
  }

  newOwner(): string {
    this.ownerCount++;
    return this.ownerPrefix + this.ownerCount;
  }

  /** After `'claimed'` or `'taken-over'`, the caller must `complete`, `release` or `abandon`. */
  acquire(lease: LeaseRequest, claimant: Claimant): MaybePromise<AcquireResult> {
    const first = this.claim(lease.claim);
    return first instanceof Promise || first.state !== 'claimed'
      ? this.pursue(first, lease, claimant)
      : first;
  }

  complete(claim: Claim, outcome: Buffer | undefined): MaybePromise<void> {
    return this.settle(claim, outcome?.length ?? 0, () => this.store.complete(claim, outcome));
  }

  release(claim: Claim): MaybePromise<void> {
    return this.settle(claim, 0, () => this.store.release(claim));
  }

  abandon(claim: Claim): MaybePromise<void> {
    return this.settle(claim, 0, () => this.store.abandon?.(claim));
  }

  /** Follows up on the store's first answer, until there is a final one. */
  private async pursue(
    first: MaybePromise<AcquireResult>,
    { claim: given, mayTakeOver, onWait, wait }: LeaseRequest,
    claimant: Claimant,
  ): Promise<AcquireResult> {
    let claim = given;
    let result = await first;
    for (let polls = 1; ; polls++) {
      if (result.state === 'conflict' && claim.legacyFingerprint !== undefined) {
        claim = { ...claim, fingerprint: claim.legacyFingerprint, legacyFingerprint: undefined };
      } else if (result.state === 'claimed' && claim !== given) {
        // The record in conflict has been freed meanwhile. The old fingerprint is only for finding an old
        // release's record: under a key's former name, other users' calls would match a new one too.
        await this.release(claim);
        claim = given;
      } else if (result.state === 'running') {
        const remainingMs = wait?.remainingMs ?? Infinity;
        if (remainingMs === 0) return OUT_OF_TIME;
        // The holder may be a duplicate with no place to run, which frees the key before the next poll.
        if (polls > 1) onWait?.();
        await sleep(Math.min(backoffMs(POLL, polls), remainingMs));
        if (claimant.cancellation || claimant.isFinished) return result;
      } else if (result.state === 'abandoned' && mayTakeOver && this.store.takeOver) {
        result = await this.ask(claim, 'takeOver');
        if (result.state === 'claimed') return TAKEN_OVER;
        if (result.state !== 'running') return result;
        continue;
      } else {
        return result;
      }
      result = await this.claim(claim);
    }
  }

  /** Asks once, and does not wait for another run. */
  claim(claim: Claim): MaybePromise<AcquireResult> {
    // This server may hold the key's answer in a write that Redis refused. Without it the key looks abandoned.
    const flushed = isKeyClaim(claim) ? this.failedWrites.flush(claim.key) : undefined;
    if (!flushed) return this.ask(claim, 'claim');
    return flushed.then((hasLanded) => (hasLanded ? this.ask(claim, 'claim') : STORE_FAILED));
  }

  private ask(claim: Claim, method: 'claim' | 'takeOver'): MaybePromise<AcquireResult> {
    const result = this.catching(() => this.store[method]!(claim));
    return result instanceof Promise
      ? result.then((settled) => this.onClaimResult(claim, settled))
      : this.onClaimResult(claim, result);
  }

  private onClaimResult(claim: Claim, result: ClaimResult | typeof FAILED): AcquireResult {
    if (result === FAILED) {
      this.repeat('undo', claim, 0, () => this.store.release(claim));
      return STORE_FAILED;
    }
    if (result.state === 'claimed') {
      this.renewal ??= this.ownContext.runInAsyncScope(() =>
        setInterval(() => this.renew(), this.store.leaseMs / 3).unref(),
      );
    }
    return result;
  }

  private renew(): void {
    const held = this.listHeld();
    for (const claim of held) void this.catching(() => this.store.renew(claim));
    if (held.length > 0) return;
    clearInterval(this.renewal);
    this.renewal = undefined;
  }

  /** It settles after the first try. If that failed, the write is repeated in the background. */
  private settle(claim: Claim, bytes: number, write: () => MaybePromise<void>): MaybePromise<void> {
    const result = this.catching(write);
    if (result === undefined) return undefined;
    return Promise.resolve(result).then((settled) => {
      if (settled === FAILED) this.repeat('settlement', claim, bytes, write);
    });
  }

  private repeat(
    kind: FailedWrite['kind'],
    claim: Claim,
    bytes: number,
    write: () => MaybePromise<void>,
  ): void {
    const tryWrite = async (): Promise<boolean> => (await this.catching(write)) !== FAILED;
    this.ownContext.runInAsyncScope(() =>
      this.failedWrites.add({ kind, claim, bytes, write: tryWrite }),
    );
  }

  private catching<T>(operation: () => MaybePromise<T>): MaybePromise<T | typeof FAILED> {
    try {
      const result = operation();
      if (!isThenable(result)) return result;
      return Promise.resolve(result).catch((error: unknown) => this.report(error));
    } catch (error) {
      return this.report(error);
    }
  }

  private report(error: unknown): typeof FAILED {
    this.log.storeFailed(error);
    return FAILED;
  }
}
