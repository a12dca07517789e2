import { type Alarm, now, RESEND_WINDOW_MS } from '../../core/index.js';
import {
  type AnswerFrame,
  errorFrame,
  type Failure,
  FrameType,
  hasRun,
  mayHaveRun,
  reclaimPacked,
  RequestFlag,
  tooLarge,
} from '../../protocol/index.js';
import { ServerCall } from './server-call.js';
import { CallInput, type InputBudget } from './streams/call-input.js';

/**
 * How long a stream whose caller is gone may go on after its first value. A resend sees none of it
 * until it ends, so one that goes on for longer is ended with an error, which the resend is given.
 */
const DETACHED_STREAM_MS = 2000;

export const DEADLINE_PASSED: Failure = mayHaveRun(
  'DEADLINE_EXCEEDED',
  'The deadline passed before the handler replied.',
);
const LINK_LOST = mayHaveRun(
  'UNAVAILABLE',
  'The connection was lost, and the call could not be resumed.',
);
const INPUT_OVER = mayHaveRun('CANCELLED', 'The call ended before its input had been read.');
const CALLER_GONE = mayHaveRun('CANCELLED', 'The connection to the caller was lost.');
const TOO_FAR_AHEAD: Failure = hasRun(
  'RESOURCE_EXHAUSTED',
  "The handler's Observable made values faster than the caller read them, and cannot be paused. Return an async generator or a Readable instead.",
);
const INTERCEPTOR_AHEAD: Failure = hasRun(
  'RESOURCE_EXHAUSTED',
  'An interceptor gave more values at once than the provider could keep for the caller.',
);

/**
 * What the caller still wants from the call. This can end long before the work does.
 *
 * - `waiting`: for the first reply, until `deadlineAt`.
 * - `streaming`: it has had a value, so the deadline no longer applies.
 * - `detached`: its link is gone, but a resend may still collect the answer.
 * - `cancelled`: nothing.
 */
type CallerState = 'waiting' | 'streaming' | 'detached' | 'cancelled';

/** A call whose caller waits for an answer: its deadline, its input and its replies. */
export class ServerRequest extends ServerCall implements Alarm {
  readonly kind = 'request';
  alarmAt = Infinity;
  alarmIndex = -1;
  private caller: CallerState = 'waiting';
  private dueAt = Infinity;
  private ownInput: CallInput | undefined;
  private sentBytes = 0;
  private lastValueBytes = 0;
  /** Whether the handler returned a generator or a Readable, which is pulled as the caller reads. */
  private isPulled = false;
  /** Why the call may no longer become a stream, as when its token has expired. */
  private streamRefusal: Failure | undefined;

  get deadlineAt(): number {
    return this.dueAt;
  }

  get input(): CallInput | undefined {
    return this.ownInput;
  }

  get isDetached(): boolean {
    return this.caller === 'detached';
  }

  /** Starts the deadline, and opens the input if there is one. */
  open(inputBudget: InputBudget): void {
    if (this.request.flags & RequestFlag.Input)
      this.ownInput = new CallInput(this, this.connection.transport, inputBudget);
    this.renewDeadline();
  }

  /** An upload that is making progress does not time out. */
  renewDeadline(): void {
    if (this.caller !== 'waiting' || this.isFinished || this.request.timeoutMs === 0) return;
    this.setDeadline(now() + this.request.timeoutMs);
  }

  /** The handler has returned a source, and so the answer is a stream even before its first value. */
  onSource(): void {
    this.isPulled = true;
    if (this.streamRefusal) this.abort(this.streamRefusal);
  }

  /** Undefined if another value could be sent now. Otherwise it resolves when that is so. */
  whenReady(): Promise<void> | undefined {
    if (!this.isCallerListening) return undefined;
    const ready = this.connection.transport.replies.whenReady(this.id);
    if (!ready) return undefined;
    // A generator that is stopped at a `yield` still holds that value, even once it has been sent.
    const { unsent } = this.host.admission;
    const { lastValueBytes } = this;
    unsent.bytes += lastValueBytes;
    return ready.then(() => {
      unsent.bytes -= lastValueBytes;
    });
  }

  stream(frame: AnswerFrame): void {
    if (this.isFinished) return;
    if (this.streamRefusal) return this.abort(this.streamRefusal);
    this.announceValue();
    const isRecorded = this.record?.add(frame) === true;
    if (this.isCallerListening) {
      this.caller = 'streaming';
      this.setDeadline(Infinity);
      this.send(frame);
    } else if (!isRecorded) {
      this.cancel(this.lossOfCaller);
    } else if (this.isDetached) {
      this.host.clock.set(this, Math.min(this.alarmAt, now() + DETACHED_STREAM_MS));
    }
  }

  override endStream(reason: Failure): void {
    this.streamRefusal = reason;
    if (this.caller === 'streaming' || this.isPulled || this.input) this.abort(reason);
  }

  override finish(last: AnswerFrame): void {
    this.host.clock.clear(this);
    super.finish(last);
  }

  onCancelledByCaller(reason: Failure): void {
    if (this.isFinished || this.cancellation) return;
    this.cancel({ ...reason, outcome: 'unknown' });
    this.record?.onCancelledByCaller(reason);
  }

  onLinkLost(): void {
    if (!this.isCallerListening) return;
    if (this.isFinished) {
      this.caller = 'detached';
    } else if (this.caller === 'waiting' && this.record?.servesResends) {
      this.caller = 'detached';
      this.host.clock.set(this, Math.min(this.deadlineAt, now() + RESEND_WINDOW_MS));
    } else {
      this.cancel(this.lossOfCaller);
    }
  }

  onAlarm(): void {
    this.abort(now() >= this.deadlineAt ? DEADLINE_PASSED : LINK_LOST);
  }

  protected get isCallerListening(): boolean {
    return this.caller === 'waiting' || this.caller === 'streaming';
  }

  protected override cancel(reason: Failure): void {
    if (this.isFinished) return;
    this.caller = 'cancelled';
    this.host.clock.clear(this);
    super.cancel(reason);
  }

  /** A reply that is too large fails the call, and the provider's spans and metrics must say so too. */
  protected override fitForCaller(last: AnswerFrame): AnswerFrame {
    const bytes = last.payload?.length ?? 0;
    const { maxReplyBytes } = this.connection.transport;
    if (bytes <= maxReplyBytes || last.type === FrameType.Error) return last;
    return errorFrame(this.id, tooLarge('reply', bytes, maxReplyBytes, 'ran'));
  }

  protected sendLast(last: AnswerFrame): void {
    if (this.isCallerListening) this.send(this.input?.isUsed ? withoutRefusal(last) : last);
    this.input?.close(INPUT_OVER);
    if (this.route && (this.sentBytes > 0 || last.type === FrameType.Reply))
      this.host.onReplySize(this.route, this.sentBytes);
  }

  private setDeadline(dueAt: number): void {
    this.dueAt = dueAt;
    this.host.clock.set(this, dueAt);
  }

  /** If a resend will be given this error, it must not say CANCELLED, since its caller has cancelled nothing. */
  private get lossOfCaller(): Failure {
    return this.record?.servesResends ? LINK_LOST : CALLER_GONE;
  }

  /** If the frame is over a limit, the caller is sent an error instead, which ends the call. */
  private send(frame: AnswerFrame): void {
    const { payload } = frame;
    const { replies } = this.connection.transport;
    const problem = payload && this.checkLimits(frame, payload.length);
    if (problem === TOO_FAR_AHEAD || problem === INTERCEPTOR_AHEAD) return this.abort(problem);
    if (problem) {
      replies.send(errorFrame(this.id, problem));
      return this.cancel(problem);
    }
    this.lastValueBytes = payload?.length ?? 0;
    this.sentBytes += this.lastValueBytes;
    const { record } = this;
    const tally = this.caller === 'streaming' ? this.host.admission.unsent : undefined;
    const wasCopied = replies.send(record?.isReplay ? { ...frame, isReplay: true } : frame, tally);
    // A record keeps the payload, so then the codec cannot use that memory again.
    if (wasCopied && payload && !record) reclaimPacked(payload);
  }

  private checkLimits(frame: AnswerFrame, bytes: number): Failure | undefined {
    const { maxReplyBytes, backlogBytes, replies } = this.connection.transport;
    if (frame.type === FrameType.Error) {
      return bytes > maxReplyBytes ? { ...frame.failure, details: undefined } : undefined;
    }
    if (bytes > maxReplyBytes) return tooLarge('reply', bytes, maxReplyBytes, 'ran');
    const aheadBytes = frame.end ? 0 : replies.queuedBytesOf(this.id) + backlogBytes;
    // A source that is pulled waits until its last value has gone, but interceptors may give several at once.
    if (this.isPulled) return aheadBytes > replies.limitBytes ? INTERCEPTOR_AHEAD : undefined;
    return aheadBytes > replies.limitBytes / 2 ? TOO_FAR_AHEAD : undefined;
  }
}

/**
 * Say a guard has read the first value of an upload, and the handler then has no place for it. A refusal
 * would have the caller send the call again, to wait for an input that has gone. So it gets a plain error.
 */
function withoutRefusal(last: AnswerFrame): AnswerFrame {
  if (last.type !== FrameType.Error) return last;
  return { ...last, failure: { ...last.failure, refusal: undefined } };
}
