import {
  channels,
  type Claim,
  type ClaimKeeper,
  digest,
  MemoryIdempotencyStore,
  RESEND_WINDOW_MS,
  TOMBSTONE_MS,
  type Verdict,
} from '../../core/index.js';
import { decodeAnswer, type Failure, type IncomingRetryTag } from '../../protocol/index.js';
import type { ServerCall } from './server-call.js';
import { VERDICT_FAILURES } from './verdicts.js';

const MAX_VERBATIM_BYTES = 1024;
const ALWAYS_RECORD = (): 'record' => 'record';

/** Lets one attempt of a retryable call run, and gives the others its answer. */
export class Deduplicator {
  /** `refreshIdentity` makes sure that callers know the store's present identity. */
  constructor(
    private readonly keeper: ClaimKeeper,
    private readonly refreshIdentity: () => Promise<void>,
  ) {}

  /** Calls `run` if this attempt wins the claim; otherwise it ends the call. */
  claim(call: ServerCall, tag: IncomingRetryTag, run: () => void): void {
    const { timeoutMs } = call.request;
    const claim: Claim = {
      key: tag.slot,
      sequence: tag.callId,
      fingerprint: this.fingerprintOf(call, tag),
      owner: this.keeper.newOwner(),
      storeId: tag.storeId,
      ttlMs: Math.min(timeoutMs || Infinity, RESEND_WINDOW_MS),
      tombstoneMs: TOMBSTONE_MS,
    };
    const verdict = this.keeper.acquire(claim, call);
    if (verdict instanceof Promise)
      void verdict.then((settled) => this.obey(settled, call, claim, run));
    else this.obey(verdict, call, claim, run);
  }

  /** A cancelled resend also cancels the run that it waited for, if that has no caller of its own. */
  withdrawOriginal(resend: ServerCall, running: Iterable<ServerCall>, reason: Failure): void {
    const { retry, attempt } = resend.request;
    if (!retry || attempt === 1 || resend.isResendable) return;
    for (const call of running) {
      const other = call.request.retry;
      if (call.isOrphan && other?.callId === retry.callId && other.slot === retry.slot) {
        return call.withdraw(reason);
      }
    }
  }

  /** The headers hold the token, so only the same credentials can collect the answer. */
  private fingerprintOf({ host, peer }: ServerCall, { content }: IncomingRetryTag): string {
    // A short request that stays in this process is its own fingerprint, at a tenth of a hash's cost.
    const isVerbatim =
      content.length <= MAX_VERBATIM_BYTES &&
      host.config.idempotencyStore instanceof MemoryIdempotencyStore;
    const request = isVerbatim ? content.toString('latin1') : digest(content);
    return peer.certificate ? peer.certificate.fingerprint256 + request : request;
  }

  private obey(verdict: Verdict, call: ServerCall, claim: Claim, run: () => void): void {
    if (verdict.state === 'claimed') {
      call.isResendable = call.hold({ claim, settle: ALWAYS_RECORD });
      return call.isResendable ? run() : call.fail(VERDICT_FAILURES.running);
    }
    const failure = VERDICT_FAILURES[verdict.state];
    if (verdict.state === 'other-store') {
      return void this.refreshIdentity().then(() => call.fail(failure));
    }
    if (verdict.state !== 'done') return call.fail(failure);
    channels.replay.publish({ pattern: call.request.pattern, by: 'call-id' });
    const frames = verdict.outcome && decodeAnswer(verdict.outcome);
    if (frames) call.replay(frames);
    else call.fail(failure);
  }
}
