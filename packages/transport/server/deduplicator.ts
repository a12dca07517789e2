import {
  channels,
  type Claim,
  type ClaimKeeper,
  digest,
  RESEND_WINDOW_MS,
  TOMBSTONE_MS,
  type Verdict,
} from '../../core/index.js';
import { decodeAnswer, type Failure, type IncomingRetryTag } from '../../protocol/index.js';
import type { ServerCall } from './server-call.js';
import { VERDICT_FAILURES } from './verdicts.js';

const NEVER = (): boolean => false;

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
      // The headers hold the token, so only the same credentials can collect the answer.
      fingerprint: digest(tag.content) + (call.peer.certificate?.fingerprint256 ?? ''),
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

  private obey(verdict: Verdict, call: ServerCall, claim: Claim, run: () => void): void {
    if (verdict.state === 'claimed') {
      call.isResendable = call.hold({ claim, isReleased: NEVER });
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
