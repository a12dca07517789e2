import { setImmediate as nextTurn } from 'node:timers/promises';
import { StreamableFile } from '@nestjs/common';
import { Observable, type Subscriber } from 'rxjs';
import { isAsyncIterable, Source, VALUES_PER_TURN } from '../../../core/index.js';
import { type Failure, hasRun, msgpackCodec, reclaimPacked } from '../../../protocol/index.js';
import { SourceContext } from '../../source-context.js';
import { InterceptorBacklog } from './interceptor-backlog.js';

/** What cannot be encoded until an interceptor has changed it is taken to be this large. */
const UNKNOWN_VALUE_BYTES = 1024 * 1024;

const NOTHING_CAME_OUT: Failure = hasRun(
  'RESOURCE_EXHAUSTED',
  "The interceptors have taken over 64 MiB of the handler's stream, seem to be holding it, and have given nothing for a minute. If they gather or drop values, do that in the handler instead.",
);

/** The stream in a handler's result, if it is one. An object with `toJSON` has said how it is to be sent. */
export function streamIn(result: unknown): AsyncIterable<unknown> | undefined {
  if (typeof result !== 'object' || result === null) return undefined;
  if (isAsyncIterable(result)) return 'toJSON' in result ? undefined : result;
  return result instanceof StreamableFile ? result.getStream() : undefined;
}

export interface PullListener {
  readonly maxMessageBytes: number;
  /** Undefined if another value could be sent now. Otherwise it resolves when that is so. */
  whenReady(): Promise<void> | undefined;
  abort(failure: Failure): void;
  /** The source is being ended. `closed` rejects if its own clean-up throws. */
  onClosing(closed: Promise<void>): void;
  logError(error: unknown): void;
}

/**
 * Makes an Observable of a handler's AsyncIterable or Readable, so that each value goes through the
 * interceptors, and an error through the filters. The next value is pulled only when the caller has room
 * for it, and the interceptors are not too far behind.
 */
export class PulledStream {
  readonly values = new Observable<unknown>((subscriber) => {
    subscriber.add(() => this.close());
    this.context.run(() => {
      this.pump(subscriber)
        .catch((error: unknown) => subscriber.error(error))
        // An interceptor's `finalize` callback has thrown.
        .catch((error: unknown) => this.listener.logError(error));
    });
  });
  private readonly source: Source;
  /**
   * The method's. A generator runs in the async context of whoever reads it, and Nest 10 and 11 subscribe
   * outside an interceptor's `AsyncLocalStorage.run`, or behind a queue in the context of the call before.
   */
  private readonly context = new SourceContext();
  private readonly backlog = new InterceptorBacklog();
  /** While a value is being handed to the interceptors: whether anything has come out of them yet. */
  private handOver: { hasCausedOutput: boolean } | undefined;
  private isClosed = false;

  constructor(
    iterable: AsyncIterable<unknown>,
    private readonly listener: PullListener,
  ) {
    this.source = new Source(iterable, listener.maxMessageBytes);
  }

  /** A value has come out of the interceptors, and takes this many bytes once it is encoded. */
  onValueOut(value: unknown, bytes: number): void {
    if (this.handOver) this.handOver.hasCausedOutput = true;
    else this.backlog.onReleased(bytes, Array.isArray(value) ? value.length : 1);
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.backlog.close();
    this.listener.onClosing(this.context.close(this.source));
  }

  private async pump(subscriber: Subscriber<unknown>): Promise<void> {
    const { backlog, listener, context, source } = this;
    for (let count = 1; !subscriber.closed; count++) {
      if (!this.pass(subscriber, await context.read(source))) return subscriber.complete();
      // The value is sent in a microtask, so this awaits even if there is room. `whenReady` then counts it.
      const hasRoom = await (backlog.isFull ? backlog.waitForRoom() : true);
      if (!hasRoom) return listener.abort(NOTHING_CAME_OUT);
      if (count % VALUES_PER_TURN === 0) await nextTurn();
      const ready = subscriber.closed ? undefined : listener.whenReady();
      if (ready) await ready;
    }
  }

  /** Returns false at the source's end. A variable in `pump` would keep the value while the stream is paused. */
  private pass(subscriber: Subscriber<unknown>, result: IteratorResult<unknown>): boolean {
    if (result.done) return false;
    if (this.comesOutAtOnce(subscriber, result.value)) this.backlog.onPassedThrough();
    else this.backlog.onHeld(sizeOf(result.value));
    return true;
  }

  private comesOutAtOnce(subscriber: Subscriber<unknown>, value: unknown): boolean {
    this.handOver = { hasCausedOutput: false };
    try {
      subscriber.next(value);
      return this.handOver.hasCausedOutput;
    } finally {
      this.handOver = undefined;
    }
  }
}

function sizeOf(value: unknown): number {
  if (typeof value === 'string' || value instanceof Uint8Array) return value.length;
  try {
    const payload = msgpackCodec.encode(value);
    reclaimPacked(payload);
    return payload.length;
  } catch {
    return UNKNOWN_VALUE_BYTES;
  }
}
