import { cancelled, type ClientChannel } from '../../../core/index.js';
import {
  type CreditLink,
  creditCostOf,
  CreditWindow,
  type Failure,
  RequestFlag,
  STREAM_WINDOW_BYTES,
} from '../../../protocol/index.js';
import { errorOf } from '../answer-reader.js';
import { type CallObserver, type CallSite, serialized } from '../call-site.js';
import { OutgoingSend, unusableReply } from '../outgoing-send.js';
import type { UnreadBudget } from './unread-budget.js';

/** A value as it came. Once decoded it could take many times the memory that its credit allowed for. */
export interface EncodedValue {
  readonly codec: number;
  readonly payload: Uint8Array;
}

/** What a `ReplyIterator` needs of its call. `OutgoingStream` explains each member. */
export interface StreamCall {
  readonly window: CreditWindow | undefined;
  readonly signal: AbortSignal | undefined;
  readonly isAborted: boolean;
  readonly abortError: unknown;
  readonly isEnded: boolean;
  readonly isOverrun: boolean;
  readonly isOutOfCredit: boolean;
  read(value: EncodedValue): unknown;
  abort(failure: Failure): void;
  unsubscribe(): void;
}

/**
 * One iteration of `stream`. The provider sends values only as fast as they are read. The observer
 * is given each as an `EncodedValue`, and passes it to `read` when its turn comes.
 */
export class OutgoingStream extends OutgoingSend implements CreditLink, StreamCall {
  /** Set once the call has been sent. */
  window: CreditWindow | undefined;
  /** Whether the latest value came with no credit for it, as from a provider of release 0.1. */
  isOverrun = false;
  /** The most that the provider may still send. One that does not know `SmallWindow` starts with this. */
  private credit = STREAM_WINDOW_BYTES;

  constructor(
    site: CallSite,
    observer: CallObserver,
    private readonly budget: UnreadBudget,
  ) {
    super(site, observer, RequestFlag.Credit);
  }

  /** The error to give a reader, if the call's own `signal` has aborted. */
  get abortError(): unknown {
    const { signal } = this;
    if (!signal?.aborted) return undefined;
    return this.errorFor({ ...cancelled(signal.reason), outcome: 'ran' });
  }

  /** Whether all has arrived that this client has given credit for. */
  get isOutOfCredit(): boolean {
    const { window } = this;
    return window !== undefined && this.credit <= STREAM_WINDOW_BYTES - window.firstBytes;
  }

  /** If the value cannot be used, this stops the call, and throws the error to give the reader. */
  read({ codec, payload }: EncodedValue): unknown {
    this.window!.onRead(creditCostOf(payload));
    try {
      // oxlint-disable-next-line typescript/unbound-method -- bound by the second argument, with no closure
      return this.runInAsyncScope(this.decode, this, codec, payload);
    } catch (error) {
      const failure = unusableReply(error);
      this.abort(failure);
      throw this.errorFor(failure);
    }
  }

  grant(bytes: number): void {
    this.credit += bytes;
    this.call?.creditLink?.grant(bytes);
  }

  measureRoundTrip(onPong: (roundTripMs: number) => void): boolean {
    return this.call?.creditLink?.measureRoundTrip(onPong) === true;
  }

  protected override send(channel: ClientChannel, spentMs: number): void {
    const refusal = this.budget.check();
    if (refusal) return this.onFailure(refusal);
    this.window = new CreditWindow(this, this.budget.credit);
    if (this.window.firstBytes < STREAM_WINDOW_BYTES) this.flags |= RequestFlag.SmallWindow;
    super.send(channel, spentMs);
  }

  protected override receive(codec: number, payload: Uint8Array): EncodedValue {
    this.isOverrun = this.credit <= 0;
    this.credit -= creditCostOf(payload);
    return { codec, payload };
  }

  protected override end(...ending: Parameters<OutgoingSend['end']>): void {
    this.window?.release();
    super.end(...ending);
  }

  private errorFor(failure: Failure): unknown {
    const { site } = this;
    return serialized(site, errorOf(site.config.codecs, failure, this.pattern, this.call?.address));
  }
}
