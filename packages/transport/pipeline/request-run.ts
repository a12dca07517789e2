import {
  concatMap,
  firstValueFrom,
  type Observable,
  type Observer,
  of,
  take,
  takeUntil,
  timer,
  toArray,
} from 'rxjs';
import { settleWithin } from '../../core/index.js';
import {
  type AnswerFrame,
  describeCodecError,
  errorFrame,
  hasRun,
  quote,
  replyFrame,
} from '../../protocol/index.js';
import { stockDetailsOf, toFailure, toWireError } from '../errors/thrown-error.js';
import { HandlerRun, LINGER_MS } from './handler-run.js';
import type { ServerRequest } from './server-request.js';
import type { RunScope } from './streams/input-claim.js';
import { PulledStream, streamIn } from './streams/pulled-stream.js';

/** The limits on what interceptors may make of a result that came late. */
const LATE_ANSWER_MS = 10_000;
const MAX_LATE_VALUES = 1000;

/** Turns what comes out of Nest's pipeline into a request's replies. */
export class RequestRun extends HandlerRun<ServerRequest> {
  /** What the pipeline gave, kept for `lateAnswer` if it is an Observable and the call may have a key. */
  private values: Observable<unknown> | undefined;
  /** The streams that the method has returned: one, unless an interceptor retries it. */
  private streams: PulledStream[] | undefined;

  override adapt(result: unknown): unknown {
    const { call } = this;
    const iterable = streamIn(result);
    if (!iterable) return result;
    const stream = new PulledStream(iterable, {
      maxMessageBytes: call.connection.transport.maxReplyBytes,
      whenReady: () => call.whenReady(),
      abort: (failure) => call.abort(failure),
      onClosing: (closed) => this.holdPermitUntil(closed),
      logError: (error) => this.app.log.error(error),
    });
    call.onSource();
    if (call.isFinished) stream.close();
    else this.streams = [...(this.streams ?? []), stream];
    return stream.values;
  }

  async lateAnswer(): Promise<AnswerFrame[] | undefined> {
    const { call, codec } = this;
    const collected = this.values!.pipe(
      concatMap((value) => (this.isFiltersAnswer(value) ? value : of(value))),
      take(MAX_LATE_VALUES),
      toArray(),
      takeUntil(timer(LATE_ANSWER_MS)),
    );
    let values: unknown[] | undefined;
    try {
      values = await firstValueFrom(collected, { defaultValue: undefined });
    } catch (thrown) {
      return [errorFrame(call.id, toFailure(toWireError(thrown), 'ran', codec))];
    }
    if (!values || values.length === MAX_LATE_VALUES) return undefined;
    const payloads = values.map((value) => codec.encode(value, call.request.pattern, 'reply'));
    const last = replyFrame(call.id, codec.id, payloads.pop(), true);
    return [...payloads.map((payload) => replyFrame(call.id, codec.id, payload, false)), last];
  }

  scopeForRun(): RunScope | undefined {
    return this.call.input?.claim.startRun();
  }

  override onAnswered(): void {
    if (this.streams) for (const stream of this.streams) stream.close();
    super.onAnswered();
  }

  protected onResult(result: unknown): void {
    // A stored answer has been sent, and a codec of the app's own may have no way to encode `undefined`.
    if (this.call.isFinished) return;
    this.call.finish(replyFrame(this.call.id, this.codec.id, this.encode(result), true));
  }

  /**
   * Each value is held back until the next one, or the end of the microtask. Interceptors turn even a
   * single result into an Observable, and this way it is still recorded and sent as one frame.
   */
  protected onValues(values: Observable<unknown>): void {
    const { call, codec } = this;
    if (call.route!.isIdempotent) this.values = values;
    let held: Uint8Array | undefined;
    let isFlushDue = false;
    let hasEnded = false;
    let openSources = 1;
    const flush = (): void => {
      if (held === undefined) return;
      const frame = replyFrame(call.id, codec.id, held, false);
      held = undefined;
      call.stream(frame);
      // The caller has left, but a Promise's result is worth recording once the interceptors complete.
      const isStillRecorded = call.record !== undefined && this.isLingering;
      if (call.cancellation && !isStillRecorded && !hasEnded) this.stop();
    };
    const flushLater = (): void => {
      isFlushDue = false;
      flush();
      // A stored answer has been replayed, and an interceptor goes on giving values that nobody reads.
      if (call.isFinished && !hasEnded) this.stop();
    };
    const observer: Observer<unknown> = {
      next: (value) => {
        if (this.isFiltersAnswer(value)) {
          openSources++;
          return this.subscribe(value, observer);
        }
        flush();
        if (!call.isFinished) {
          held = this.encode(value);
          if (call.isFinished) return this.stop();
          this.streams?.at(-1)!.onValueOut(value, held?.length ?? 0);
        }
        if (!isFlushDue) void Promise.resolve().then(flushLater);
        isFlushDue = true;
      },
      error: (error: unknown) => {
        hasEnded = true;
        flush();
        this.onError(error);
      },
      complete: () => {
        openSources--;
        if (openSources > 0) return;
        hasEnded = true;
        call.finish(replyFrame(call.id, codec.id, held, true));
        held = undefined;
      },
    };
    this.subscribe(values, observer);
  }

  protected onError(thrown: unknown): void {
    const error = toWireError(thrown);
    const own = toFailure(error, this.outcomeOf(error), this.codec);
    const failure = this.call.record?.qualify(own) ?? own;
    const details = this.call.request.stock && stockDetailsOf(thrown);
    this.call.fail(details ? { ...failure, details, isWrapped: false } : failure);
  }

  /** A generator that is awaiting a query ends only after it. Like a Promise, it keeps its permit meanwhile. */
  private holdPermitUntil(closed: Promise<void>): void {
    this.call.beginTask();
    const reported = closed.catch((error: unknown) => this.app.log.error(error));
    void settleWithin(reported, LINGER_MS).then(() => this.call.endTask());
  }

  /** Fails the call, and returns undefined, if the value cannot be encoded. */
  private encode(value: unknown): Uint8Array | undefined {
    const { call, codec } = this;
    const { pattern } = call.request;
    try {
      return codec.encode(value, pattern, 'reply');
    } catch (error) {
      const reason = describeCodecError(codec, error);
      this.app.log.warn('reply', `The reply to ${quote(pattern)} cannot be encoded: ${reason}.`);
      call.fail(hasRun('INTERNAL', `The reply cannot be encoded: ${reason}.`));
      return undefined;
    }
  }
}
