import type { ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import { StreamableFile } from '@nestjs/common';
import { isAsyncIterable, Source, ThrottledLog } from '../core/index.js';
import { describeGatewayError } from './nest/gateway-errors.js';
import { currentResponse, sendUncompressed } from './nest/http-response.js';
import { installPatches } from './nest/install-patches.js';
import { WireError } from './errors/wire-error.js';
import { SafeLogger } from './nest/logging/safe-logger.js';
import { resetResponse } from './reset-response.js';
import { SourceContext } from './source-context.js';

export type StreamResponseOptions = NonNullable<ConstructorParameters<typeof StreamableFile>[1]> & {
  /** A line of JSON for each value, one JSON array, or the values' own bytes. Default: `'ndjson'`. */
  format?: 'ndjson' | 'json' | 'bytes';
};

interface Format {
  readonly type: string;
  encode(value: unknown, index: number): string | Uint8Array;
  end(count: number): string;
}

/** The longest that a value waits in a compressor for more to follow. */
const FLUSH_DELAY_MS = 10;

/** Express's `compression` middleware adds this method to each response. */
interface Flushable {
  flush(): void;
}

const toJson = (value: unknown): string => JSON.stringify(value) ?? 'null';

const FORMATS: Record<string, Format> = {
  ndjson: { type: 'application/x-ndjson', encode: (value) => `${toJson(value)}\n`, end: () => '' },
  json: {
    type: 'application/json; charset=utf-8',
    encode: (value, index) => (index === 0 ? '[' : ',') + toJson(value),
    end: (count) => (count === 0 ? '[]' : ']'),
  },
  bytes: {
    type: 'application/octet-stream',
    encode(value) {
      if (value instanceof Uint8Array || typeof value === 'string') return value;
      throw new TypeError(
        "streamResponse: with format: 'bytes', each value must be a Buffer or a string. With codec: 'json', a Buffer arrives as an object.",
      );
    },
    end: () => '',
  },
};

const logger = new SafeLogger('WireClient');
const log = new ThrottledLog<'cut'>({ warn: (line) => logger.error(line) });

/**
 * Sends a stream as an HTTP route's response, as fast as the client takes it. It waits for the first value,
 * so an error before that is thrown, and becomes the status. A later one cuts the connection. A client that
 * leaves ends the stream.
 *
 * Values are not held back by compression. Express's `compression` is flushed. `@fastify/compress` cannot
 * be, so it is turned off, except for a download: a response with a `length` or an attachment `disposition`.
 *
 * @example
 * ```ts
 * @Get('export')
 * export() {
 *   return streamResponse(client.stream('orders.export', 1000), { format: 'ndjson' });
 * }
 * ```
 */
export async function streamResponse(
  values: AsyncIterable<unknown>,
  { format = 'ndjson', ...options }: StreamResponseOptions = {},
): Promise<StreamableFile> {
  if (!Object.hasOwn(FORMATS, format))
    throw new TypeError(
      `streamResponse: "format" must be one of ${Object.keys(FORMATS).join(', ')}.`,
    );
  if (!isAsyncIterable(values))
    throw new TypeError(
      'streamResponse takes an AsyncIterable. Use client.stream() in place of send().',
    );
  const body = new Body(new Source(values), FORMATS[format]);
  await body.start(currentResponse());
  const file = new StreamableFile(body, { ...options, type: options.type ?? FORMATS[format].type });
  installPatches('streamResponse');
  if (!isDownload(options)) sendUncompressed(file);
  // Nest's own handler would end the response as if it were whole.
  file.setErrorHandler((_error, target) => (target as unknown as ServerResponse).destroy());
  // `Body` logs its own failures. Before Nest 12, Nest's logger would also log each client that leaves.
  return file.setErrorLogger(() => undefined);
}

/**
 * The bytes of the response, which Nest pipes to the client. It takes one value from the source each time
 * that the response has room, so a slow download slows the provider's generator. When the client leaves,
 * the response closes, which destroys this stream and so cancels the call.
 */
class Body extends Readable {
  private count = 0;
  private isWhole = false;
  private target: ServerResponse | undefined;
  private flushTimer: NodeJS.Timeout | undefined;
  /**
   * A generator goes on in the async context of whoever asks for its next value. Once the response has been
   * full, that is outside the route's interceptors, or on a pipelined connection in the request before.
   */
  private readonly context = new SourceContext();
  private readonly onResponseClose = (): unknown => this.destroy();

  constructor(
    private readonly source: Source,
    private readonly format: Format,
  ) {
    super();
    // The source may fail before Nest has added its listener, and an unheard error would end the process.
    this.on('error', () => undefined);
  }

  async start(response: ServerResponse | undefined): Promise<void> {
    if (response) this.endWith(response);
    try {
      await this.context.run(() => this.pull());
    } catch (error) {
      this.destroy();
      throw error;
    }
    if (this.destroyed)
      throw new WireError({ code: 'CANCELLED', message: 'The HTTP client has left.' });
  }

  override pipe<Target extends NodeJS.WritableStream>(
    target: Target,
    options?: { end?: boolean },
  ): Target {
    const response = target as unknown as ServerResponse;
    // Unlike a compressor, a response has a request.
    if (response.req) this.forgetResponse();
    this.endWith(response);
    // For HEAD, 204 and 304, Node discards what is written and sends the headers only at the end. Piping
    // an endless source would never answer.
    const hasBody = response.req?.method !== 'HEAD' && ![204, 304].includes(response.statusCode);
    if (!hasBody) return target.end();
    // The source may have failed while an interceptor waited. Older releases of Nest begin to listen only
    // now, and would leave the response open for ever.
    if (this.errored) process.nextTick(() => this.emit('error', this.errored));
    super.pipe(target, options);
    if (isFlushable(target)) this.keepFlushing(target);
    return target;
  }

  override _read(): void {
    const pulled = this.context.run(() => this.pull());
    pulled.catch((error: unknown) => {
      if (this.destroyed) return;
      const reason =
        error instanceof WireError
          ? describeGatewayError(error)
          : `its stream failed with ${error instanceof Error ? error.name : 'an error'}.`;
      log.warn('cut', `An HTTP response was cut short, because ${reason}`);
      if (this.target) resetResponse(this.target);
      this.destroy(new Error('The stream failed.', { cause: error }));
    });
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    clearTimeout(this.flushTimer);
    this.context.close(this.source).catch((thrown: unknown) => logger.error(thrown));
    done(error);
  }

  /** Pushes the next chunk. It skips empty ones, since pushing nothing would bring no further `_read`. */
  private async pull(): Promise<void> {
    while (!this.destroyed && !this.isWhole) {
      const { done, value } = await this.context.read(this.source);
      if (this.destroyed) return;
      const chunk = done ? this.format.end(this.count) : this.format.encode(value, this.count);
      if (!done) this.count++;
      this.isWhole = done === true;
      if (chunk.length > 0) this.push(chunk);
      if (done) this.push(null);
      if (chunk.length > 0) return;
    }
  }

  /**
   * A compressor gives nothing out until it has a full block, which a quiet source may never fill. Each
   * flush costs time and bytes, so the values that come close together share one.
   */
  private keepFlushing(target: Flushable): void {
    const flush = (): void => {
      this.flushTimer = undefined;
      target.flush();
    };
    this.on('data', () => {
      this.flushTimer ??= setTimeout(flush, FLUSH_DELAY_MS);
    });
  }

  private endWith(response: ServerResponse): void {
    this.target ??= response;
    // Once its client has left, an HTTP/2 response has no socket, and only its request shows that.
    if (response.destroyed || response.req?.socket?.destroyed) this.destroy();
    else response.once('close', this.onResponseClose);
  }

  /**
   * The response that the async context gave may be another request's, as when a pool calls Bob back as Ann
   * releases her connection. The end of hers must not cut his off, nor his failure reset hers.
   */
  private forgetResponse(): void {
    this.target?.off('close', this.onResponseClose);
    this.target = undefined;
  }
}

function isFlushable<Target extends object>(target: Target): target is Target & Flushable {
  return typeof (target as Partial<Flushable>).flush === 'function';
}

/** Nobody reads a download until it is whole, so it loses nothing by waiting in a compressor. */
function isDownload({ length, disposition }: StreamResponseOptions): boolean {
  return length !== undefined || /^\s*attachment/i.test(String(disposition));
}
