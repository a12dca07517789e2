import { Readable } from 'node:stream';
import { ReadableStream } from 'node:stream/web';
import { isHttpRequest, readBody } from './request-body.js';

/** A byte stream's chunks have no meaning of their own, so a larger one is cut to this size. */
const MAX_CHUNK_BYTES = 128 * 1024;
/** Room for what a codec adds to a chunk. */
const ENCODING_BYTES = 16;

export const ALREADY_READ =
  'This stream has already been read to its end, as a body parser does with a request. Send what was read from it instead.';

export function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return (
    typeof (value as Partial<AsyncIterable<unknown>> | null | undefined)?.[Symbol.asyncIterator] ===
    'function'
  );
}

/** An application's AsyncIterable, Readable or web stream, which is pulled one value at a time and can be ended. */
export class Source {
  private iterator: AsyncIterator<unknown> | undefined;
  private readonly readable: Readable | undefined;
  /** What is left of a chunk that was cut. */
  private rest: Uint8Array | undefined;
  private count = 0;
  private wasReadBefore = false;
  private isOver = false;

  /** `onError` hears of a Readable's error at once, even if nothing is being read. */
  constructor(
    private readonly iterable: AsyncIterable<unknown>,
    private readonly maxMessageBytes: number = Infinity,
    onError: (error: unknown) => void = () => undefined,
  ) {
    const { on, destroy } = iterable as Partial<Readable>;
    if (typeof on !== 'function' || typeof destroy !== 'function') return;
    this.readable = iterable as Readable;
    this.readable.on('error', onError);
    // A 'data' listener has set the stream flowing, and chunks would be lost before the first
    // `next`.
    if (this.readable.readableFlowing) this.readable.pause();
  }

  /** Whether other code is known to have taken all that there was. */
  get isConsumed(): boolean {
    return this.readable?.readableEnded === true && this.readable.readableDidRead;
  }

  async next(): Promise<IteratorResult<unknown>> {
    let chunk = this.rest;
    if (!chunk) {
      const result = await this.open().next();
      if (result.done && !this.isOver && this.count === 0 && this.wasReadBefore)
        throw new TypeError(ALREADY_READ);
      this.isOver ||= result.done === true;
      this.count++;
      if (!(result.value instanceof Uint8Array && this.isChunk(result.value))) return result;
      chunk = result.value;
    }
    const bytes = Math.min(MAX_CHUNK_BYTES, Math.max(this.maxMessageBytes - ENCODING_BYTES, 1));
    this.rest = chunk.length > bytes ? chunk.subarray(bytes) : undefined;
    return { done: false, value: this.rest ? chunk.subarray(0, bytes) : chunk };
  }

  /** Ends a source that has not run to its end. It rejects if the source's own clean-up throws. */
  async close(): Promise<void> {
    if (this.isOver) return;
    this.isOver = true;
    const { readable } = this;
    // `return` waits for a read in progress, which on a quiet stream only `destroy` can end.
    if (!isHttpRequest(readable)) readable?.destroy();
    await this.open().return?.();
    if (isHttpRequest(readable)) readable.resume();
  }

  /** Tells a piece of a byte stream from a Buffer that is a value of its own, as a generator's is. */
  private isChunk({ length }: Uint8Array): boolean {
    const { readable } = this;
    if (!readable) return this.iterable instanceof ReadableStream;
    if (!readable.readableObjectMode || length + ENCODING_BYTES > this.maxMessageBytes) return true;
    // `Readable.from(buffer)` is in object mode, and has ended with its first value.
    const { ended } = (readable as { _readableState?: { ended?: boolean } })._readableState ?? {};
    return this.count === 1 && ended === true && readable.readableLength === 0;
  }

  private open(): AsyncIterator<unknown> {
    this.iterator ??= this.makeIterator();
    return this.iterator;
  }

  private makeIterator(): AsyncIterator<unknown> {
    const { iterable, readable } = this;
    this.wasReadBefore = readable
      ? readable.readableDidRead
      : iterable instanceof ReadableStream && Readable.isDisturbed(iterable);
    if (isHttpRequest(readable)) return readBody(readable);
    if (!(iterable instanceof ReadableStream)) return iterable[Symbol.asyncIterator]();
    // A web stream's own iterator cannot be ended while a read is waiting for data. A reader's
    // `cancel` can.
    const reader = iterable.getReader();
    return {
      next: () => reader.read() as Promise<IteratorResult<unknown>>,
      return: () => reader.cancel().then(() => ({ done: true, value: undefined })),
    };
  }
}
