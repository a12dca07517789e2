import { type ClientChannel, EventCall, type EventListener } from '../../../core/index.js';
import { type Failure, type ReplyFrame, RequestFlag } from '../../../protocol/index.js';
import type { WireError } from '../../errors/wire-error.js';
import { errorOf } from '../answer-reader.js';
import { type CallSite, serialized } from '../call-site.js';
import type { CallConfig } from '../client-options.js';
import { ResponseCallbacks } from '../headers/response-callbacks.js';
import { OutgoingMessage } from '../outgoing-message.js';

/**
 * What `emit` and `broadcast` share. An event does not inherit the deadline of the request being
 * served: it tells of something that has happened, which holds even if that request runs out of time.
 */
export abstract class OutgoingEvent<Result> extends OutgoingMessage {
  readonly kind = 'event';
  protected callbacks: ResponseCallbacks | undefined;

  constructor(
    site: CallSite,
    protected readonly resolve: (result: Result) => void,
    protected readonly reject: (error: unknown) => void,
  ) {
    super(site, 0);
  }

  protected configure(options: CallConfig): void {
    if (options.input)
      throw new TypeError('An event cannot have an input. Use send() or stream().');
    this.callbacks = ResponseCallbacks.of(this.site, options);
    const confirm = options.confirm ?? this.site.config.confirm;
    if (confirm === 'handled') this.askForConfirmation(options);
  }

  protected abstract askForConfirmation(options: CallConfig): void;

  protected errorFor(failure: Failure, address: string | undefined): WireError {
    return errorOf(this.site.config.codecs, failure, this.pattern, address);
  }
}

/**
 * One `emit`. It keeps its payload after a provider has taken it. If that provider shuts down
 * before the handlers start, it hands the event back, and the event is sent again.
 */
export class OutgoingEmit extends OutgoingEvent<undefined> implements EventListener {
  private call: EventCall | undefined;

  onReply({ headers, isReplay }: ReplyFrame): void {
    this.runInAsyncScope(() => {
      this.callbacks?.onAnswer(this.call!.address!, headers, isReplay);
      this.end(undefined, this.call);
    });
    this.resolve(undefined);
  }

  onFailure(failure: Failure): void {
    this.runInAsyncScope(() => {
      this.callbacks?.onFailure(failure);
      this.end(failure, this.call);
      this.reject(serialized(this.site, this.errorFor(failure, this.call?.address)));
    });
  }

  onHandedBack(): void {
    const taken = new Promise((onReply, reject) => {
      const onFailure = (failure: Failure): void => reject(this.errorFor(failure, undefined));
      const listener = { onReply, onFailure, onHandedBack: () => this.onHandedBack() };
      new EventCall(this.site.getChannel(), this, listener).start();
    });
    this.site.redeliver(taken);
  }

  protected askForConfirmation({ retries }: CallConfig): void {
    this.flags |= RequestFlag.Confirm;
    this.retries = retries ?? this.site.config.retries;
  }

  protected send(channel: ClientChannel, spentMs: number): void {
    this.call = new EventCall(channel, this, this);
    this.stage = this.call;
    this.call.start(spentMs);
  }
}
