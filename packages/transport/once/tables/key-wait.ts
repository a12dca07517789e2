import { now } from '../../../core/index.js';
import type { Failure } from '../../../protocol/index.js';
import type { ServerCall } from '../../pipeline/server-call.js';
import { STILL_RUNNING } from '../claim-failures.js';

/**
 * How long one call waits for another run of its key, in the provider and in the database together.
 * An event has been acknowledged, and has no caller to send it again, so `maxWaitMs` does not end its wait.
 */
export class KeyWait {
  private readonly limitMs: number;
  private endsAt: number | undefined;

  constructor(
    readonly call: ServerCall,
    maxWaitMs: number | undefined,
  ) {
    this.limitMs = call.kind === 'request' ? (maxWaitMs ?? Infinity) : Infinity;
  }

  /** What is left of `maxWaitMs`, which starts to run when this is first read. */
  get remainingMs(): number {
    this.endsAt ??= now() + this.limitMs;
    return Math.max(0, this.endsAt - now());
  }

  /** Why the call is to stop waiting, if it is. */
  get failure(): Failure | undefined {
    return this.call.cancellation ?? (this.remainingMs === 0 ? STILL_RUNNING : undefined);
  }
}
