import type { KeyRows } from '../../../core/index.js';
import { type Failure, quote } from '../../../protocol/index.js';
import type { WireError } from '../../errors/wire-error.js';
import type { Interceptors } from '../../nest/interceptor-hook.js';
import type { KeyedHandler } from '../../pipeline/call-parts.js';
import type { Invocation } from '../../pipeline/invocation.js';
import type { ServerCall } from '../../pipeline/server-call.js';
import type { WireContext } from '../../pipeline/wire-context.js';
import { type CallKey, keyOf, refusal } from '../keys/call-key.js';
import type { KeyPolicy } from '../keys/key-policy.js';
import type { LeaseHolder } from '../lease.js';

/** A `transactional` handler that one call has reached, past its guards. `runTransactional` runs it. */
export class TransactionalHandler implements KeyedHandler {
  /** For `context.idempotencyKey`. */
  key: string | undefined;

  constructor(
    readonly policy: KeyPolicy,
    readonly invocation: Invocation,
    readonly interceptors: Interceptors,
    readonly call: ServerCall,
    readonly record: LeaseHolder,
  ) {}

  get rows(): KeyRows {
    return this.policy.database!.rows;
  }

  get context(): WireContext {
    return this.invocation.args[1] as WireContext;
  }

  /** The key, from the payload and the user as they are now. It throws if either is unusable. */
  readKey(): CallKey | undefined {
    const { call, invocation, interceptors, policy, record } = this;
    return keyOf(call, invocation.args, interceptors, policy, record.owner);
  }

  /** An error to throw, whose `outcome` the caller is given. */
  errorOf(failure: Failure): WireError {
    return refusal(this.call, failure);
  }

  /** As `errorOf`, for what the provider's owner must hear of. `cause` is only logged. */
  loggedErrorOf(failure: Failure, cause?: unknown): WireError {
    this.warn(failure.message, cause);
    return this.errorOf(failure);
  }

  /** `cause` is the database's error. It is not logged whole, since it may hold the stored reply. */
  warn(message: string, cause?: unknown): void {
    const reason = cause === undefined ? '' : ` The cause: ${this.rows.describe(cause)}`;
    const pattern = quote(this.call.request.pattern);
    this.record.owner.log.warn('key-table', `${pattern} failed. ${message}${reason}`);
  }
}
