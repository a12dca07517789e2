import type { AsyncResource } from 'node:async_hooks';
import type { PeerCertificate } from 'node:tls';
import type { Address, AlarmClock } from '../../core/index.js';
import {
  type AnswerFrame,
  errorFrame,
  type Failure,
  type IncomingRequest,
  type ServerTransport,
  type StreamTally,
} from '../../protocol/index.js';
import type { AmbientCall } from '../ambient-call.js';
import { WireError } from '../errors/wire-error.js';
import type { CallRecord, CallWatcher, CallWork, TokenIssuer } from './call-parts.js';
import { CallSignals } from './call-signals.js';
import { warnOfUnsentHeader, withHeader } from './reply-headers.js';
import type { Route } from './route.js';
import type { CallInput } from './streams/call-input.js';

/**
 * How far the provider's work on a call has come.
 *
 * - `admitted`: the call holds one of the `maxConcurrentCalls` permits, and is being checked and deduplicated.
 * - `running`: Nest's pipeline has it: guards, interceptors, pipes and the method.
 * - `recording`: the answer is final, and is being written to the idempotency store.
 * - `answered`: the answer has gone, as from a timeout interceptor, but the method is still working.
 * - `closed`: the answer has been sent, if anyone was listening, and the permit is released.
 */
type WorkState = 'admitted' | 'running' | 'recording' | 'answered' | 'closed';

/** The connection that a call came over. */
export interface CallConnection {
  readonly address: Address;
  readonly certificate: PeerCertificate | undefined;
  readonly transport: ServerTransport;
  forget(call: ServerCall): void;
}

/** One of the server's `maxConcurrentCalls` places. */
export interface Permit {
  release(): void;
  /** Takes the place again after `release`, whether or not there is room. */
  retake(): void;
}

export interface CallHost {
  readonly clock: AlarmClock;
  readonly admission: {
    /** What the server's streams hold of values that their callers have yet to take. */
    readonly unsent: StreamTally;
    acquire(call: ServerCall): Permit;
    countStalled(route: Route, change: 1 | -1): void;
  };
  /** Whether the provider is shutting down. */
  readonly isClosing: boolean;
  /** Makes an async context that holds nothing of any other call. */
  newAsyncContext(): AsyncResource;
  /** A request has been sent this many bytes of replies in all. */
  onReplySize(route: Route, bytes: number): void;
}

/**
 * The provider's work on one request or event. The subclasses deal with the caller.
 *
 * Only the call changes its own state. The stages that work on it keep theirs in objects of their own:
 * the pipeline in a `CallWork`, deduplication in a `CallRecord`, and the rest in `CallWatcher`s.
 *
 * The work can outlast the answer. If a timeout interceptor answers after 1 s and the method returns
 * after 3 s, the call is `answered` in between, and keeps its permit, since it still uses the provider.
 */
export abstract class ServerCall implements AmbientCall {
  abstract readonly kind: 'request' | 'event';
  readonly id: number;
  private state: WorkState = 'admitted';
  private readonly asyncContext: AsyncResource;
  private permit: Permit | undefined;
  private openTasks = 0;
  private cancelledFor: Failure | undefined;
  private isWantedByDuplicates = false;
  private ownWork: CallWork | undefined;
  private ownRecord: CallRecord | undefined;
  private ownSignals: CallSignals | undefined;
  private verifiedIssuer: TokenIssuer | undefined;
  private watchers: CallWatcher[] | undefined;
  private ownReplyHeaders: readonly string[] | undefined;
  private hasBegunAnswer = false;

  constructor(
    protected readonly host: CallHost,
    readonly connection: CallConnection,
    readonly request: IncomingRequest,
    readonly route: Route | undefined,
  ) {
    this.id = request.id;
    this.asyncContext = host.newAsyncContext();
  }

  /** When the first reply is due; `Infinity` if there is no deadline, or once a stream has begun. */
  abstract get deadlineAt(): number;

  /** Undefined if the caller streams no input. */
  abstract get input(): CallInput | undefined;

  /** Whether it is an event whose sender waits to hear that its handlers have succeeded. */
  get isConfirmed(): boolean {
    return false;
  }

  /** Undefined until the call is handed to Nest. */
  get work(): CallWork | undefined {
    return this.ownWork;
  }

  /** Undefined for a call that needs no protection from running twice. */
  get record(): CallRecord | undefined {
    return this.ownRecord;
  }

  get signals(): CallSignals {
    this.ownSignals ??= new CallSignals(this);
    return this.ownSignals;
  }

  /** Why the call was cancelled, if it was. Nothing more is then sent, and the handler has been told. */
  get cancellation(): Failure | undefined {
    return this.cancelledFor;
  }

  /** Whether the call has its final answer. */
  get isFinished(): boolean {
    return this.state !== 'admitted' && this.state !== 'running';
  }

  /** Whether nobody is left to want the result. */
  get isAbandoned(): boolean {
    return this.cancelledFor !== undefined && !this.isWantedByDuplicates;
  }

  /** Whether the handler has been told that its time is up. See `CallSignals`. */
  get wasInterrupted(): boolean {
    return this.ownSignals?.haveReachedHandler ?? false;
  }

  get isProviderClosing(): boolean {
    return this.host.isClosing;
  }

  get authorization(): string | undefined {
    return this.getHeader('authorization');
  }

  /** Undefined until `WireAuthModule` has verified the call's token. */
  get issuer(): TokenIssuer | undefined {
    return this.verifiedIssuer;
  }

  /** Names and values in turn; undefined while none has been set. */
  get replyHeaders(): readonly string[] | undefined {
    return this.ownReplyHeaders;
  }

  /** A header that cannot be sent is no reason to stop a handler that is halfway through a payment. */
  setReplyHeader(name: string, value: unknown): void {
    if (value === undefined || value === null) return;
    if (this.kind === 'event' && !this.isConfirmed) {
      warnOfUnsentHeader(this.route!, name, 'plain-event');
    } else if (this.hasBegunAnswer || this.isFinished) {
      warnOfUnsentHeader(this.route!, name, 'late');
    } else {
      this.ownReplyHeaders = withHeader(this.ownReplyHeaders ?? [], name, value);
    }
  }

  getHeader(name: string): string | undefined {
    const { headers } = this.request;
    if (!headers) return undefined;
    for (let index = headers.length - 2; index >= 0; index -= 2) {
      if (headers[index] === name) return headers[index + 1];
    }
    return undefined;
  }

  /** A failure of this call, as its handler sees it. */
  errorOf({ code, message }: Pick<Failure, 'code' | 'message'>): WireError {
    return new WireError({ code, message, pattern: this.request.pattern });
  }

  /**
   * Runs `step` in the call's own async context. One socket read, or one turn of a queue, starts many
   * calls. Without this, a tenant that one call's guard sets with `enterWith` would reach the next call.
   */
  runInAsyncContext(step: () => void): void {
    this.asyncContext.runInAsyncScope(step);
  }

  takePermit(): void {
    this.permit = this.host.admission.acquire(this);
  }

  watch(watcher: CallWatcher): void {
    this.watchers ??= [];
    this.watchers.push(watcher);
  }

  recordIn(record: CallRecord): void {
    this.ownRecord = record;
  }

  onTokenVerified(issuer: TokenIssuer): void {
    this.verifiedIssuer = issuer;
  }

  /** The result will be kept for a repeat of the call, so it is still wanted if this caller leaves. */
  keepForDuplicates(): void {
    this.isWantedByDuplicates = true;
  }

  /** The call is being handed to Nest. */
  start(work: CallWork): void {
    this.state = 'running';
    this.ownWork = work;
  }

  /**
   * Marks an error that one of nestwire's own checks is about to throw. If it ends the call, the caller
   * is given its `outcome`, such as `'not-run'`. Any other error from Nest's pipeline counts as `'ran'`.
   */
  refusal(error: WireError): WireError {
    this.ownWork?.onRefusal(error);
    return error;
  }

  /** Keeps the call's permit, even past its answer, until `endTask` is called. */
  beginTask(): void {
    this.openTasks++;
    if (this.state !== 'closed') return;
    // An interceptor has queued the call, a timeout has answered it, and now the method starts after all.
    this.state = 'answered';
    this.permit?.retake();
  }

  endTask(): void {
    this.openTasks--;
    this.closeIfIdle();
  }

  /** Ends the call. If the answer is to be recorded, that is done before it is sent, so no duplicate comes too soon. */
  finish(last: AnswerFrame): void {
    if (this.isFinished) return;
    this.state = 'recording';
    const recorded = this.ownRecord?.close(last);
    if (recorded instanceof Promise) void recorded.then(() => this.answer(last));
    else this.answer(last);
  }

  fail(failure: Failure): void {
    this.finish(errorFrame(this.id, failure));
  }

  /** Cancels from the provider's side, and tells the caller. */
  abort(reason: Failure): void {
    if (this.isFinished) return;
    this.sendErrorNow(reason);
    this.cancel(reason);
  }

  /** Aborts the call if it is a stream, or turns out to be one. A single answer is still sent. */
  endStream(_reason: Failure): void {}

  /** A call that inherited this one's deadline has failed at it, or a shutdown's grace period is over. */
  set hasRunOutOfTime(isOut: boolean) {
    if (isOut) this.signals.onOutOfTime();
  }

  onProviderClosing(): void {
    this.runInAsyncContext(() => this.ownSignals?.onProviderClosing());
  }

  /** Marks a wait for a store. The handler must not start if the call is cancelled meanwhile. */
  waitToStart<T>(wait: Promise<T>): Promise<T> {
    return wait;
  }

  /** A store is down. Calls `tryAgain` until it resolves to true, if this kind of call cannot be refused. */
  async outlastOutage(_tryAgain: () => Promise<boolean>): Promise<void> {}

  /** Sends a value that is not the last. */
  abstract stream(frame: AnswerFrame): void;
  abstract onCancelledByCaller(reason: Failure): void;
  abstract onLinkLost(): void;
  protected abstract get isCallerListening(): boolean;
  protected abstract sendLast(frame: AnswerFrame): void;

  /** The last frame as the caller is to get it. What is recorded for a duplicate is the frame as it was made. */
  protected fitForCaller(last: AnswerFrame): AnswerFrame {
    return last;
  }

  /** Sends an error in place of whatever is still queued, though the work may go on. */
  protected sendErrorNow(failure: Failure): void {
    if (!this.isCallerListening) return;
    this.beginAnswer();
    this.connection.transport.replies.abort(this.id, failure);
  }

  /** A value of a stream is about to be sent. */
  protected announceValue(): void {
    this.beginAnswer();
    if (this.watchers) for (const watcher of this.watchers) watcher.onValue?.();
  }

  protected cancel(reason: Failure): void {
    if (this.isFinished || this.cancelledFor) return;
    this.cancelledFor = reason;
    // This runs the app's abort listeners and `finalize` callbacks. A deadline gets here from a timer
    // that all calls share, whose async context is that of whichever call set it last.
    this.runInAsyncContext(() => {
      this.input?.close(reason);
      this.ownSignals?.onCancelled(reason);
      if (this.watchers) for (const watcher of this.watchers) watcher.onCancelled?.();
      this.ownWork?.cancel();
    });
  }

  /** Sends the reply headers, ahead of the answer's first frame. */
  private beginAnswer(): void {
    if (this.hasBegunAnswer) return;
    this.hasBegunAnswer = true;
    if (this.ownReplyHeaders && this.isCallerListening)
      this.connection.transport.sendHeaders?.(this.id, this.ownReplyHeaders);
  }

  private answer(made: AnswerFrame): void {
    const last = this.fitForCaller(made);
    this.beginAnswer();
    this.sendLast(last);
    this.connection.forget(this);
    this.state = 'answered';
    if (this.watchers) for (const watcher of this.watchers) watcher.onAnswered?.(last);
    this.closeIfIdle();
    this.ownWork?.onAnswered();
  }

  private closeIfIdle(): void {
    if (this.state !== 'answered' || this.openTasks > 0) return;
    this.state = 'closed';
    this.permit?.release();
    if (this.watchers) for (const watcher of this.watchers) watcher.onClosed?.();
  }
}
