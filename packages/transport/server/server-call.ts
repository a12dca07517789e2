import type { PeerCertificate } from 'node:tls';
import {
  type Address,
  type Alarm,
  type AlarmClock,
  type Claim,
  type ClaimKeeper,
  now,
  RESEND_WINDOW_MS,
  type ServerCallMessage,
} from '../../core/index.js';
import {
  type AnswerFrame,
  type CallerConnection,
  errorFrame,
  type Failure,
  FrameType,
  type IncomingRequest,
  reclaimPacked,
  tooLarge,
} from '../../protocol/index.js';
import type { AmbientCall } from '../ambient-call.js';
import { WireError } from '../errors/wire-error.js';
import { type Hold, Recording } from './recording.js';
import type { Route } from './routes.js';
import type { ServerConfig } from './server-options.js';
import { WireContext } from './wire-context.js';

const MIN_BACKLOG_BYTES = 128 * 1024 * 1024;

/** How long a cancelled call waits for an interceptor's Observable, in case a Promise is behind it. */
const LINGER_MS = 60_000;

const DEADLINE_PASSED: Failure = {
  code: 'DEADLINE_EXCEEDED',
  outcome: 'unknown',
  message: 'The deadline passed before the handler replied.',
};
const CALLER_GONE: Failure = {
  code: 'CANCELLED',
  outcome: 'unknown',
  message: 'The connection to the caller was lost.',
};
const CALLER_TOO_SLOW: Failure = {
  code: 'RESOURCE_EXHAUSTED',
  outcome: 'ran',
  message:
    'Replies are made faster than the caller reads them. Send less at once, or page the results.',
};

/** The caller's end of a call. */
export interface Peer {
  readonly address: Address;
  readonly certificate: PeerCertificate | undefined;
  readonly connection: CallerConnection;
  forget(call: ServerCall): void;
}

export interface CallHost {
  readonly config: ServerConfig;
  readonly clock: AlarmClock;
  readonly keeper: ClaimKeeper;
  /** The caller has cancelled this attempt, and so perhaps the run that it was waiting for. */
  onWithdrawn(call: ServerCall, reason: Failure): void;
  onFinished(call: ServerCall, last: AnswerFrame): void;
}

/**
 * One call on the server, from admission until its handler is done. Cancelling only stops the
 * answers and tells the handler: the call keeps its place until `finish`, since the work does.
 */
export class ServerCall implements Alarm, AmbientCall {
  alarmAt = Infinity;
  alarmIndex = -1;
  /** Its place among the running calls. It belongs to `Admission`. */
  admissionIndex = -1;
  readonly id: number;
  readonly context: WireContext;
  /** `Infinity` once a stream has begun, since the deadline is for the first reply. */
  deadlineAt: number;
  isFinished = false;
  /** Why the call was cancelled, if it was. */
  cancellation: Failure | undefined;
  /** Stops the Observable that is being answered from: at once if overdue, else if no work hides in it. */
  onCancel: ((isOverdue: boolean) => void) | undefined;
  /** An error from a guard or interceptor that knows whether the handler ran. Any other counts as ran. */
  refusal: WireError | undefined;
  /** Whether the call owns the record that a resend would wait for. */
  isResendable = false;
  /** Whether its link is gone and it runs on for that resend. */
  isOrphan = false;
  releaseKey: (() => void) | undefined;
  /** Whether the processing start hook has run, so that the end hook is due. */
  isHooked = false;
  trace: ServerCallMessage | undefined;
  private recording: Recording | undefined;
  private awaitedRuns = 0;
  private isMuted = false;
  private hasStreamed = false;
  private abortController: AbortController | undefined;

  constructor(
    readonly host: CallHost,
    readonly peer: Peer,
    readonly request: IncomingRequest,
    readonly route: Route | undefined,
  ) {
    this.id = request.id;
    this.context = new WireContext(this);
    this.deadlineAt =
      request.timeoutMs > 0 && !request.isEvent ? now() + request.timeoutMs : Infinity;
    host.clock.set(this, this.deadlineAt);
  }

  get isCancelled(): boolean {
    return this.cancellation !== undefined;
  }

  get signal(): AbortSignal {
    if (!this.abortController) {
      this.abortController = new AbortController();
      this.abortSignal();
    }
    return this.abortController.signal;
  }

  get authorization(): string | undefined {
    return this.getHeader('authorization');
  }

  /** The claims whose leases must be renewed. */
  get claims(): Claim[] {
    return this.isFinished ? [] : (this.recording?.holds.map(({ claim }) => claim) ?? []);
  }

  getHeader(name: string): string | undefined {
    const { headers } = this.request;
    if (!headers) return undefined;
    for (let index = headers.length - 2; index >= 0; index -= 2) {
      if (headers[index] === name) return headers[index + 1];
    }
    return undefined;
  }

  /** Takes on a claim that was won. Returns false, and frees it, if the handler is no longer wanted. */
  hold(hold: Hold): boolean {
    if (this.isCancelled || this.isFinished) {
      void this.host.keeper.release(hold.claim);
      return false;
    }
    (this.recording ??= new Recording(this.host.keeper)).holds.push(hold);
    return true;
  }

  holds(hold: Hold): boolean {
    return this.recording?.holds.includes(hold) === true;
  }

  settleEarly(hold: Hold): void {
    if (!this.isFinished) this.recording?.closeEarly(hold);
  }

  /** Keeps listening until a handler's Promise settles, even if cancelled, so that its outcome is recorded. */
  seeThrough(run: Promise<unknown>): void {
    this.awaitedRuns++;
    const resume = (): void => {
      this.awaitedRuns--;
      // By then its value has gone through, unless that is an Observable.
      if (this.isCancelled) setImmediate(() => this.stopListening(false));
    };
    run.then(resume, resume);
  }

  /** Sends a value that is not the last. */
  stream(frame: AnswerFrame): void {
    if (this.isFinished) return;
    this.recording?.add(frame);
    if (this.isMuted) {
      if (this.recording?.isOverflowed !== false) this.cancel(CALLER_GONE);
      return;
    }
    this.hasStreamed = true;
    this.deadlineAt = Infinity;
    this.host.clock.clear(this);
    this.send(frame);
  }

  /** Ends the call: the answer is recorded first, and sent after. */
  finish(last: AnswerFrame): void {
    if (this.isFinished) return;
    this.isFinished = true;
    this.host.clock.clear(this);
    const recorded = this.recording?.close(last);
    if (recorded instanceof Promise) void recorded.then(() => this.conclude(last));
    else this.conclude(last);
  }

  fail(failure: Failure): void {
    this.finish(errorFrame(this.id, failure));
  }

  /** Answers with what an earlier run recorded. */
  replay(frames: readonly AnswerFrame[]): void {
    for (const [index, stored] of frames.entries()) {
      const frame = { ...stored, id: this.id };
      if (index < frames.length - 1) this.stream(frame);
      else this.finish(frame);
    }
  }

  /** Cancels from this side, and tells the caller. */
  abort(reason: Failure): void {
    if (this.isFinished) return;
    this.sendLast(reason);
    this.cancel(reason);
  }

  /** The caller has cancelled. */
  withdraw(reason: Failure): void {
    if (this.isFinished || this.isCancelled) return;
    this.cancel({ ...reason, outcome: 'unknown' });
    this.host.onWithdrawn(this, reason);
  }

  onLinkLost(): void {
    this.isMuted = true;
    if (this.request.isEvent || this.isFinished) return;
    if (!this.isResendable || this.hasStreamed) return this.cancel(CALLER_GONE);
    this.isOrphan = true;
    this.host.clock.set(this, Math.min(this.deadlineAt, now() + RESEND_WINDOW_MS));
  }

  onAlarm(): void {
    if (this.isCancelled) this.stopListening(true);
    else this.abort(DEADLINE_PASSED);
  }

  private cancel(reason: Failure): void {
    if (this.isFinished || this.cancellation) return;
    this.cancellation = reason;
    this.isMuted = true;
    this.abortSignal();
    this.stopListening(false);
  }

  private stopListening(isOverdue: boolean): void {
    if (this.isFinished) return;
    this.host.clock.set(this, now() + LINGER_MS);
    if (this.awaitedRuns === 0) this.onCancel?.(isOverdue);
  }

  private abortSignal(): void {
    if (!this.cancellation) return;
    const { code, message } = this.cancellation;
    this.abortController?.abort(new WireError({ code, message, pattern: this.request.pattern }));
  }

  private conclude(last: AnswerFrame): void {
    this.send(last);
    this.peer.forget(this);
    this.host.onFinished(this, last);
  }

  private send(frame: AnswerFrame): void {
    if (this.isMuted) return;
    const problem = frame.payload && this.checkRoom(frame, frame.payload.length);
    if (problem) {
      this.sendLast(problem);
      this.cancel(problem);
    } else if (this.peer.connection.send(frame) && frame.payload && !this.recording) {
      reclaimPacked(frame.payload);
    }
  }

  private checkRoom(frame: AnswerFrame, bytes: number): Failure | undefined {
    const { maxReplyBytes, backlogBytes } = this.peer.connection;
    const isError = frame.type === FrameType.Error;
    // Streams stop at half of the limit, so that they leave room for the connection's other calls.
    const limit = Math.max(MIN_BACKLOG_BYTES, 4 * maxReplyBytes) / (isError || frame.end ? 1 : 2);
    if (bytes <= maxReplyBytes && backlogBytes + bytes <= limit) return undefined;
    if (isError) return { ...frame.failure, details: undefined };
    return bytes > maxReplyBytes ? tooLarge('reply', bytes, maxReplyBytes, 'ran') : CALLER_TOO_SLOW;
  }

  private sendLast(failure: Failure): void {
    if (!this.isMuted) this.peer.connection.send(errorFrame(this.id, failure));
    this.isMuted = true;
  }
}
