import { type Backoff, now } from '../../../core/index.js';
import type { Failure } from '../../../protocol/index.js';
import type { ServerCall } from '../../pipeline/server-call.js';
import { CALL_IS_OVER, STILL_RUNNING } from '../claim-failures.js';

/** The pause before a transaction is begun again, when another has been in its way. */
export const CONTENTION_PAUSE: Backoff = { firstMs: 4, maxMs: 200 };

/**
 * How long one call waits for another run of its key: in the provider, in the database or in a store.
 *
 * `maxWaitMs` does not end the wait of a plain event, which has been acknowledged, and has no caller to send it
 * again. Nor does it end that of a resend, which is most likely waiting for its own first attempt: a lost
 * connection must not turn a slow call into a 409.
 */
export class KeyWait {
  readonly mayBeRefused: boolean;
  private startedAt: number | undefined;

  constructor(
    readonly call: ServerCall,
    private maxWaitMs: number | undefined,
  ) {
    const hasCaller = call.kind === 'request' || call.isConfirmed;
    this.mayBeRefused = hasCaller && !call.record?.isUncheckedResend;
  }

  get isLimited(): boolean {
    return this.mayBeRefused && this.maxWaitMs !== undefined && this.maxWaitMs < Infinity;
  }

  /** What is left of `maxWaitMs`, which starts to run when this is first read. */
  get remainingMs(): number {
    this.start();
    return this.isLimited ? Math.max(0, this.startedAt! + this.maxWaitMs! - now()) : Infinity;
  }

  /** Why nobody wants the answer any more, if so. A timeout interceptor may have answered a request. */
  get departure(): Failure | undefined {
    const { cancellation, kind, isFinished } = this.call;
    return cancellation ?? (kind === 'request' && isFinished ? CALL_IS_OVER : undefined);
  }

  /** Why the call is to stop waiting, if it is. */
  get failure(): Failure | undefined {
    return this.departure ?? (this.remainingMs === 0 ? STILL_RUNNING : undefined);
  }

  /** For a wait that is only known to be one afterwards, as in a statement. */
  start(): void {
    this.startedAt ??= now();
  }

  /** Where the handler has no `maxWaitMs`, `limitMs` stands in for it. */
  fallBackOn(limitMs: number): void {
    this.maxWaitMs ??= limitMs;
  }
}
