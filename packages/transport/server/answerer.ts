import * as contextCreator from '@nestjs/microservices/context/rpc-context-creator.js';
import { isObservable, type Observable, Subject, takeUntil } from 'rxjs';
import {
  type Codec,
  describeCodecError,
  type Failure,
  jsonCodec,
  msgpackCodec,
  type Outcome,
  quote,
  replyFrame,
} from '../../protocol/index.js';
import { toWireError } from '../errors/thrown-error.js';
import { WireError } from '../errors/wire-error.js';
import type { ServerCall } from './server-call.js';
import type { ServerLog } from './server-log.js';

/** Turns what a handler gave (a value, an Observable or an error) into a call's answer. */
export class Answerer {
  constructor(
    private readonly log: ServerLog,
    private readonly logError: (error: unknown) => void,
  ) {}

  answer(call: ServerCall, codec: Codec, result: unknown): void {
    const { id, isEvent } = call.request;
    if (isObservable(result)) {
      this.follow(call, codec, result);
    } else {
      const payload = isEvent ? undefined : this.encode(call, codec, result);
      call.finish(replyFrame(id, codec.id, payload, true));
    }
  }

  answerWithError(call: ServerCall, codec: Codec, thrown: unknown): void {
    const { isEvent, pattern } = call.request;
    let error = toWireError(thrown);
    if (isEvent) {
      // No caller is waiting, so the log is the only place to tell. The message may quote the payload.
      this.log.warn(
        'event',
        `The event ${quote(pattern)} failed with ${error.code} (${error.statusCode}).`,
      );
      error = new WireError({ code: error.code, message: 'The handler failed.' });
    }
    const { code, statusCode, message, details } = error;
    call.fail({
      code,
      statusCode,
      message,
      outcome: outcomeOf(call, error),
      isThrown: true,
      details: encodeDetails(codec, details),
    });
  }

  /**
   * Each value is held until the next one, or the end of the microtask. So a lone value, which is
   * what an interceptor makes of every result, is recorded and sent in one frame with its end.
   */
  private follow(call: ServerCall, codec: Codec, values: Observable<unknown>): void {
    if (call.cancellation) return call.fail(call.cancellation);
    const { id, isEvent } = call.request;
    const stop = new Subject<void>();
    let held: Uint8Array | undefined;
    let isFlushDue = false;
    let isStopped = false;

    const tearDown = (): void => {
      isStopped = true;
      try {
        stop.next();
      } catch (error) {
        this.logError(error);
      }
      if (call.cancellation) call.fail(call.cancellation);
    };
    const flush = (): void => {
      if (held === undefined) return;
      const frame = replyFrame(id, codec.id, held, false);
      held = undefined;
      call.stream(frame);
      if (call.isCancelled) tearDown();
    };
    const flushLater = (): void => {
      isFlushDue = false;
      flush();
    };

    call.onCancel = (isOverdue) => (isOverdue ? tearDown() : whenHandlerStreams(call, tearDown));
    values.pipe(takeUntil(stop)).subscribe({
      next: (value) => {
        if (isEvent) return;
        flush();
        held = call.isFinished ? undefined : this.encode(call, codec, value);
        if (call.isFinished) return tearDown();
        if (!isFlushDue) void Promise.resolve().then(flushLater);
        isFlushDue = true;
      },
      error: (error: unknown) => {
        flush();
        this.answerWithError(call, codec, error);
      },
      complete: () => {
        if (!isStopped) call.finish(replyFrame(id, codec.id, held, true));
        held = undefined;
      },
    });
  }

  /** Fails the call, and returns undefined, if the value cannot be encoded. */
  private encode(call: ServerCall, codec: Codec, value: unknown): Uint8Array | undefined {
    const { pattern } = call.request;
    try {
      return codec.encode(value, pattern, 'reply');
    } catch (error) {
      const reason = describeCodecError(codec, error);
      this.log.warn('reply', `The reply to ${quote(pattern)} cannot be encoded: ${reason}.`);
      call.fail({
        code: 'INTERNAL',
        outcome: 'ran',
        message: `The reply cannot be encoded: ${reason}.`,
      });
      return undefined;
    }
  }
}

/** A refusal speaks for the call only if it is the error that ends it, and no other handler may have run. */
function outcomeOf({ refusal, route }: ServerCall, error: WireError): Outcome {
  if (error === refusal && !route?.handler.next) return error.outcome;
  return refusal?.outcome === 'unknown' ? 'unknown' : 'ran';
}

/**
 * Behind an interceptor even a Promise is an Observable, and unsubscribing would only lose track
 * of work that goes on. Nest can tell the two apart, in the versions that have this function.
 */
function whenHandlerStreams(call: ServerCall, action: () => void): void {
  const notifier = (
    contextCreator as Partial<typeof contextCreator>
  ).getHandlerObservableNotifier?.(call.context);
  if (notifier) notifier.subscribe(action);
  else action();
}

/** A schema-bound codec has no type for an error's details, so they travel as JSON. */
function encodeDetails(callCodec: Codec, details: unknown): Failure['details'] {
  if (details === undefined) return undefined;
  const codec = callCodec === msgpackCodec ? msgpackCodec : jsonCodec;
  try {
    return { codec: codec.id, bytes: codec.encode(details) };
  } catch {
    // The status and the message are still worth delivering.
    return undefined;
  }
}
