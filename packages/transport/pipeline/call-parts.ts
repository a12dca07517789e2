// The stages that work on a call, as its `ServerCall` sees them. Each keeps its own state.
import type { MessageHandler } from '@nestjs/microservices';
import type { MaybePromise, SqlQuery } from '../../core/index.js';
import type { AnswerFrame, Failure } from '../../protocol/index.js';
import type { Thrown } from '../errors/thrown-error.js';
import type { WireError } from '../errors/wire-error.js';
import type { Interceptors, Method } from '../nest/interceptor-hook.js';
import type { Invocation } from './invocation.js';

/** The call's way through Nest's guards, interceptors, pipes and method. `HandlerRun` implements it. */
export interface CallWork {
  /** For a confirmed event: whether a handler has started, and has not ended. */
  readonly hasHandlerAtWork?: boolean;
  /** The first error that the app's filters have been given. */
  readonly exception: Thrown | undefined;
  /** Stops whatever can be stopped. The call stays open until the work gives it an answer. */
  cancel(): void;
  /** A handler's guards have passed. Runs its interceptors, if it has any, and its method. */
  intercept(
    args: unknown[],
    method: Method,
    interceptors: Interceptors | undefined,
  ): Promise<unknown>;
  /** One of nestwire's own checks, such as the JWT guard, is about to throw this error. */
  onRefusal(error: WireError): void;
  /** `@Idempotent` cannot read the key or its owner, and is about to throw. The method has not started. */
  onKeyUnreadable(): void;
  /** An error is on its way to the app's filters, which may answer with a value in its place. */
  onException(error: unknown): void;
  /**
   * Keeps an event open until `result` has ended. Returns false if that is left to Nest. `handler` is the one
   * that gave the result, if any did.
   */
  join?(result: unknown, handler?: MessageHandler): boolean;
  /** Subscribes to a request's interceptors and filters again, and encodes what they give. */
  lateAnswer?(): Promise<AnswerFrame[] | undefined>;
  onAnswered(): void;
}

/** Follows a call without changing it, as tracing and load shedding do. */
export interface CallWatcher {
  /** The call has given a value of a stream. */
  onValue?(): void;
  /** Nobody wants the answer any more. */
  onCancelled?(): void;
  /** The last frame has been sent, if the caller was still listening. The method may be working on. */
  onAnswered?(last: AnswerFrame): void;
  /** The call has given its permit back. */
  onClosed?(): void;
}

/**
 * Who has signed a call's token, as the options of `WireAuthModule` know it.
 *
 * - `main`: the issuer that the option `issuer` names. `isBesideList` if there are `issuers` too.
 * - `listed`: one of the option `issuers`. `isBesideMain` if the module has keys of its own too.
 * - `unnamed`: the module's own keys, with no option `issuer`. `name` is whatever the token says.
 */
export type TokenIssuer =
  | { readonly kind: 'main'; readonly name: string; readonly isBesideList: boolean }
  | { readonly kind: 'listed'; readonly name: string; readonly isBesideMain: boolean }
  | { readonly kind: 'unnamed'; readonly name: string | undefined };

/** The options of `WireContext.once`. */
export interface OnceOptions<Result> {
  /** Makes the result's class instances again from the plain data that was stored. */
  // oxlint-disable-next-line typescript/no-explicit-any -- like a payload, its type is the handler's to declare
  revive?: (stored: any) => Result | PromiseLike<Result>;
}

/** An `@Idempotent` handler's run, as its context sees it. */
export interface KeyedHandler {
  /** Undefined if the call has no key. */
  readonly key: string | undefined;
  readonly isRecovery?: boolean;
  /** The handler says that a failure would leave nothing done, so a failure is to free the key. */
  releaseOnFailure?(): void;
  once?<Result>(
    query: SqlQuery,
    work: () => Result | PromiseLike<Result>,
    options?: OnceOptions<Result>,
  ): Promise<Result>;
}

/** What is kept of a call so that a duplicate of it does not run. `StoredCall` implements it. */
export interface CallRecord {
  /** Whether the call's answer is a stored one. With several handlers, each one's must be. */
  readonly isReplay: boolean;
  /** Whether a resend of the call would wait for this run, and be given its answer. */
  readonly servesResends: boolean;
  /** Whether this is a resend that has not yet learned what became of the earlier attempts. */
  readonly isUncheckedResend: boolean;
  /** The `@Idempotent` handler whose code is running now. */
  readonly keyedHandler: KeyedHandler | undefined;
  /** The failure of this attempt's run as its caller is to be told of it, since it may not be the only attempt. */
  qualify(failure: Failure): Failure;
  /** Sees the payload as it was sent, before any guard or interceptor can change it. */
  onDecoded(payload: unknown): void;
  /** Runs a handler that has passed its guards. Returns undefined if it is not `@Idempotent`. */
  runKeyed(invocation: Invocation, interceptors: Interceptors): Promise<unknown> | undefined;
  /** Adds a value of a stream. Returns false once the answer has grown too large to keep. */
  add(frame: AnswerFrame): boolean;
  /** Stores the answer. It never fails: the caller gets its reply even if the store does not. */
  close(last: AnswerFrame): MaybePromise<unknown>;
  /** A shutdown has aborted the call. This takes back the claims under which nothing can start any more. */
  withdraw(): void;
  /** The caller has cancelled this attempt. */
  onCancelledByCaller(reason: Failure): void;
}
