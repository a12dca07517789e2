import { AsyncResource } from 'node:async_hooks';
import {
  Call,
  type ClientChannel,
  type CallListener,
  type CallRequest,
  cancelled,
  channels,
  type ClientCallMessage,
  now,
  Upload,
  type UploadListener,
} from '../../core/index.js';
import {
  CodecError,
  describeCodecError,
  escapeControls,
  type Failure,
  metadataAsHeaders,
  NO_BYTES,
  quote,
  type ReplyFrame,
  RequestFlag,
  tooLarge,
} from '../../protocol/index.js';
import type { AmbientCall } from '../ambient-call.js';
import { markWrapped, transportError, WireError } from '../errors/wire-error.js';
import { IDEMPOTENCY_KEY, KEY_WITH_INPUT } from '../server/wire-context.js';
import { watchAbort } from './abort-watch.js';
import {
  type CallConfig,
  type CallOptions,
  type ClientConfig,
  resolveCallOptions,
  targetOf,
} from './client-options.js';
import type { HeadEncoder } from './head-encoder.js';

const NO_OPTIONS: CallConfig = {};
const INHERITED_ADVICE =
  ' Its deadline was inherited from the request being served. A call that must outlast that request, such as a refund, needs inheritDeadline: false.';
/** Saves Node from watching each call for garbage collection. */
const RESOURCE_OPTIONS = { requireManualDestroy: true };

/** The inputs that a call has been given. A second call would find one empty, or half read. */
const usedInputs = new WeakSet<object>();

/** As RxJS's `Observer`, but each value comes with the bytes that it was decoded from. */
export interface CallObserver {
  next(value: unknown, payload: Uint8Array): void;
  error(error: unknown): void;
  complete(): void;
}

/** `'stream'` is a request whose replies are sent only as the caller gives credit. */
export type CallKind = 'request' | 'stream' | 'event';

export interface Packet {
  pattern: unknown;
  data: unknown;
  metadata?: Record<string, string>;
}

/** What a call needs of the Nest client around it. */
export interface CallSite {
  readonly config: ClientConfig;
  readonly heads: HeadEncoder;
  getChannel(): ClientChannel;
  /** Lets the dispatch hook see and change the packet. */
  onDispatch(packet: Packet): void;
  routeOf(pattern: unknown): string;
  serializeResponse(value: unknown): unknown;
  serializeError(error: WireError): unknown;
  /** Watches over the second delivery of an event, whose `emit` has already completed. */
  redeliver(taken: Promise<unknown>): void;
}

/**
 * One subscription to `send`, iteration of `stream`, or `emit`: values to bytes and back. It is an `AsyncResource` so
 * that replies arrive in the caller's own context, not in that of the socket.
 */
export class OutgoingCall
  extends AsyncResource
  implements CallRequest, CallListener, UploadListener
{
  // These fields implement `CallRequest`. A separate object would be one more allocation for each call.
  pattern = '';
  hashKey: string | undefined;
  codec = 0;
  head: Uint8Array = NO_BYTES;
  payload: Uint8Array = NO_BYTES;
  flags: number;
  upload: Upload | undefined;
  readonly isEvent: boolean;
  timeoutMs = 0;
  attemptTimeoutMs = 0;
  retries = 0;
  private call: Call | undefined;
  private trace: ClientCallMessage | undefined;
  private unwatchSignal: (() => void) | undefined;
  private ownTimeoutMs = 0;
  /** The request whose deadline this call inherits. */
  private parent: AmbientCall | undefined;
  private signal: AbortSignal | undefined;
  private isEnded = false;

  constructor(
    private readonly site: CallSite,
    private readonly observer: CallObserver,
    kind: CallKind,
  ) {
    super('WireCall', RESOURCE_OPTIONS);
    this.isEvent = kind === 'event';
    this.flags = kind === 'stream' ? RequestFlag.Credit : 0;
  }

  /** Whether the call's own `signal` has aborted. */
  get isAborted(): boolean {
    return this.signal?.aborted === true;
  }

  /** `madeBy` is the request that was being served when the call was made. */
  start(packet: Packet, options: CallOptions | undefined, madeBy: AmbientCall | undefined): void {
    const { maxMessageBytes } = this.site.config;
    let config: CallConfig;
    try {
      this.site.onDispatch(packet);
      this.pattern = this.site.routeOf(packet.pattern);
      config = options ? resolveCallOptions(options) : NO_OPTIONS;
      if (channels.clientStart.hasSubscribers || channels.clientEnd.hasSubscribers)
        this.startTrace();
      this.prepare(packet, config, config.parent ?? madeBy);
    } catch (error) {
      const message = error instanceof Error ? error.message : 'The dispatch hook threw.';
      return this.onFailure({
        code: 'INVALID_ARGUMENT',
        outcome: 'not-run',
        message,
        cause: error,
      });
    }
    const signal = (this.signal = config.signal);
    if (signal?.aborted) return this.onFailure(cancelled(signal.reason));
    if (this.payload.length > maxMessageBytes) {
      return this.onFailure(tooLarge('request', this.payload.length, maxMessageBytes, 'not-run'));
    }
    const call = (this.call = new Call(this.site.getChannel(), this, this));
    if (signal) this.unwatchSignal = watchAbort(signal, () => call.abort(cancelled(signal.reason)));
    call.start();
  }

  /** RxJS calls this when the subscriber leaves. */
  unsubscribe(): void {
    if (!this.isEnded) this.abort(cancelled());
  }

  abort(failure: Failure): void {
    this.call?.abort(failure);
  }

  grantReplies(bytes: number): void {
    this.call?.grantReplies(bytes);
  }

  renewTimeoutMs(): number {
    return Math.min(this.ownTimeoutMs, this.parent ? this.parent.deadlineAt - now() : Infinity);
  }

  encodeInput(value: unknown): Uint8Array {
    return this.encode(value, 'A value of the input');
  }

  onUploadFailure(failure: Failure): void {
    this.abort(failure);
  }

  onReply(reply: ReplyFrame): void {
    // oxlint-disable-next-line typescript/unbound-method -- bound by the second argument, with no closure
    this.runInAsyncScope(this.deliver, this, reply);
  }

  onFailure(failure: Failure): void {
    this.runInAsyncScope(() => this.fail(failure));
  }

  onHandedBack(): void {
    const taken = new Promise((resolve, reject) => {
      const listener: CallListener = {
        onReply: resolve,
        onFailure: (failure) => reject(this.errorFor(failure)),
        onHandedBack: () => this.onHandedBack(),
      };
      new Call(this.site.getChannel(), this, listener).start();
    });
    this.site.redeliver(taken);
  }

  private prepare(packet: Packet, options: CallConfig, parent: AmbientCall | undefined): void {
    const { pattern, isEvent, trace } = this;
    const { config, heads } = this.site;
    const served = parent?.isFinished === false ? parent : undefined;
    // Once its caller has gone, a request's token is only for the calls that undo its work.
    const hasToken =
      config.forwardAuthorization && (!served?.isAbandoned || options.inheritDeadline === false);
    const authorization = hasToken ? served?.authorization : undefined;
    const { idempotencyKey, headers, input } = options;
    if (input) this.takeInput(input, options);
    const layers =
      authorization || idempotencyKey || headers || packet.metadata || trace
        ? [
            authorization ? { authorization } : undefined,
            packet.metadata ? metadataAsHeaders(packet.metadata) : undefined,
            trace?.extraHeaders,
            headers,
            idempotencyKey ? { [IDEMPOTENCY_KEY]: idempotencyKey } : undefined,
          ]
        : undefined;
    // An event is not part of the reply that the deadline is for.
    if (!isEvent && options.inheritDeadline !== false) this.parent = served;
    this.ownTimeoutMs = options.timeoutMs ?? config.timeoutMs;
    this.hashKey = options.hashKey;
    this.codec = config.codec.id;
    this.head = heads.encode(pattern, layers);
    this.payload = this.encode(packet.data, 'The request');
    this.timeoutMs = this.renewTimeoutMs();
    this.attemptTimeoutMs = input
      ? Infinity
      : (options.attemptTimeoutMs ?? config.attemptTimeoutMs);
    this.retries = isEvent || input ? 0 : (options.retries ?? config.retries);
  }

  private takeInput(input: AsyncIterable<unknown>, { idempotencyKey }: CallConfig): void {
    if (usedInputs.has(input)) {
      throw new TypeError(
        'This input has been given to a call before, and cannot be sent again. Make a new one for each call.',
      );
    }
    usedInputs.add(input);
    this.flags |= RequestFlag.Input;
    this.upload = new Upload(input, this);
    if (this.isEvent) throw new TypeError('An event cannot have an input. Use send() or stream().');
    if (idempotencyKey) throw new TypeError(KEY_WITH_INPUT);
  }

  private encode(data: unknown, what: string): Uint8Array {
    const { codec } = this.site.config;
    try {
      return codec.encode(data, this.pattern, 'request');
    } catch (cause) {
      throw new CodecError(`${what} cannot be encoded: ${describeCodecError(codec, cause)}.`, {
        cause,
      });
    }
  }

  private decode(codecId: number, bytes: Uint8Array): unknown {
    const codec = this.site.config.codecs.byId(codecId);
    if (!codec)
      throw new CodecError(`The reply is in codec ${codecId}, which this client does not have.`);
    try {
      return codec.decode(bytes as Buffer, this.pattern, 'reply');
    } catch (cause) {
      throw new CodecError(`The reply cannot be decoded: ${describeCodecError(codec, cause)}.`, {
        cause,
      });
    }
  }

  private deliver({ codec, payload, end }: ReplyFrame): void {
    const { maxMessageBytes } = this.site.config;
    const isLast = end || this.isEvent;
    let value: unknown;
    // A stream is never resent, and may last for days. An event may yet be handed back.
    if (!this.isEvent) this.payload = this.head = NO_BYTES;
    this.parent = undefined;
    if (payload && payload.length > maxMessageBytes) {
      return this.reject(tooLarge('reply', payload.length, maxMessageBytes, 'ran'), isLast);
    }
    try {
      if (payload) value = this.site.serializeResponse(this.decode(codec, payload));
    } catch (error) {
      const message = error instanceof CodecError ? error.message : 'serializeResponse threw.';
      return this.reject({ code: 'INTERNAL', outcome: 'ran', message, cause: error }, isLast);
    }
    if (isLast) this.end(undefined);
    if (payload || this.isEvent) this.observer.next(value, payload ?? NO_BYTES);
    if (isLast) this.observer.complete();
  }

  /** Fails the call over a reply that cannot be used, and stops the stream if more would follow. */
  private reject(failure: Failure, isLast: boolean): void {
    if (isLast) this.fail(failure);
    else this.call?.abort(failure);
  }

  private fail(failure: Failure): void {
    let error: unknown = this.errorFor(failure);
    this.end(failure);
    try {
      error = this.site.serializeError(error as WireError);
    } catch (thrown) {
      error = thrown;
    }
    this.observer.error(error);
  }

  private errorFor(failure: Failure): WireError {
    const { pattern } = this;
    const { code, statusCode, outcome, cause, isThrown } = failure;
    const name = pattern.startsWith('{') ? escapeControls(pattern) : quote(pattern);
    const advice =
      code === 'DEADLINE_EXCEEDED' && this.parent && this.timeoutMs < this.ownTimeoutMs
        ? INHERITED_ADVICE
        : '';
    const message = isThrown ? failure.message : `${name} failed. ${failure.message}${advice}`;
    const details = this.decodeDetails(failure);
    const address = this.call?.address;
    const init = { message, code, statusCode, outcome, pattern, details, address, cause };
    const error = isThrown ? new WireError(init) : transportError(init, failure.message);
    return failure.isWrapped ? markWrapped(error) : error;
  }

  private decodeDetails({ details }: Failure): unknown {
    try {
      return details && this.decode(details.codec, details.bytes);
    } catch {
      // The status and the message are still worth delivering.
      return undefined;
    }
  }

  private startTrace(): void {
    this.trace = {
      pattern: this.pattern,
      kind: this.isEvent ? 'event' : 'request',
      service: this.site.config.service?.name,
      target: targetOf(this.site.config),
      address: undefined,
      error: undefined,
      extraHeaders: {},
      attempts: 1,
    };
    channels.clientStart.publish(this.trace);
  }

  private end(failure: Failure | undefined): void {
    const { trace, call } = this;
    this.isEnded = true;
    this.unwatchSignal?.();
    this.upload?.stop();
    this.emitDestroy();
    if (!trace) return;
    trace.address = call?.address;
    trace.attempts = call?.attempts ?? 1;
    trace.error = failure && { code: failure.code, outcome: failure.outcome };
    channels.clientEnd.publish(trace);
  }
}
