import { Call, type CallListener, type ClientChannel } from '../../core/index.js';
import {
  CodecError,
  type Failure,
  NO_BYTES,
  type ReplyFrame,
  tooLarge,
} from '../../protocol/index.js';
import { decodeReply, errorOf } from './answer-reader.js';
import { type CallObserver, type CallSite, serialized } from './call-site.js';
import { type CallKind, OutgoingRequest } from './outgoing-request.js';

const INHERITED_ADVICE =
  ' Its deadline was inherited from the request being served. A call that must outlast that request, such as a refund, needs inheritDeadline: false.';

/** One subscription to `send`, iteration of `stream`, or `emit`. It gives the answer to an observer. */
export class OutgoingCall extends OutgoingRequest implements CallListener {
  private call: Call | undefined;

  constructor(
    site: CallSite,
    private readonly observer: CallObserver,
    kind: CallKind,
  ) {
    super(site, kind);
  }

  grantReplies(bytes: number): void {
    this.call?.grantReplies(bytes);
  }

  onReply(reply: ReplyFrame): void {
    // oxlint-disable-next-line typescript/unbound-method -- bound by the second argument, with no closure
    this.runInAsyncScope(this.deliver, this, reply);
  }

  onFailure(failure: Failure): void {
    this.runInAsyncScope(() => this.fail(failure));
  }

  onHandedBack(): void {
    const { site, pattern } = this;
    const taken = new Promise((resolve, reject) => {
      const listener: CallListener = {
        onReply: resolve,
        onFailure: (failure) => reject(errorOf(site.config.codecs, failure, pattern, undefined)),
        onHandedBack: () => this.onHandedBack(),
      };
      new Call(site.getChannel(), this, listener).start();
    });
    site.redeliver(taken);
  }

  protected send(channel: ClientChannel, spentMs: number): void {
    this.stage = this.call = new Call(channel, this, this);
    this.call.start(spentMs);
  }

  private deliver({ codec, payload, end }: ReplyFrame): void {
    const { site } = this;
    const { codecs, maxMessageBytes } = site.config;
    const isLast = end || this.isEvent;
    let value: unknown;
    // A stream is never resent, and may last for days. An event may yet be handed back.
    if (!this.isEvent) this.payload = this.head = NO_BYTES;
    this.parent = undefined;
    if (payload && payload.length > maxMessageBytes) {
      return this.reject(tooLarge('reply', payload.length, maxMessageBytes, 'ran'), isLast);
    }
    try {
      if (payload)
        value = site.serializeResponse(decodeReply(codecs, codec, payload, this.pattern));
    } catch (error) {
      const message = error instanceof CodecError ? error.message : 'serializeResponse threw.';
      return this.reject({ code: 'INTERNAL', outcome: 'ran', message, cause: error }, isLast);
    }
    if (isLast) this.end(undefined, this.call);
    if (payload || this.isEvent) this.observer.next(value, payload ?? NO_BYTES);
    if (isLast) this.observer.complete();
  }

  /** Fails the call over a reply that cannot be used, and stops the stream if more would follow. */
  private reject(failure: Failure, isLast: boolean): void {
    if (isLast) this.fail(failure);
    else this.abort(failure);
  }

  private fail(failure: Failure): void {
    const { site, call } = this;
    const wasCutShort =
      failure.code === 'DEADLINE_EXCEEDED' && this.parent && this.timeoutMs < this.ownTimeoutMs;
    const advice = wasCutShort ? INHERITED_ADVICE : '';
    const error = errorOf(site.config.codecs, failure, this.pattern, call?.address, advice);
    this.end(failure, call);
    this.observer.error(serialized(site, error));
  }
}
