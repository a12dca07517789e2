import type { CallObserver, CallSite } from '../call-site.js';
import { type BroadcastResult, OutgoingBroadcast } from '../events/outgoing-broadcast.js';
import { OutgoingEmit } from '../events/outgoing-event.js';
import type { OutgoingMessage } from '../outgoing-message.js';
import { OutgoingSend } from '../outgoing-send.js';
import { OutgoingStream, type StreamCall } from '../streams/outgoing-stream.js';
import type { UnreadBudget } from '../streams/unread-budget.js';
import { ClientInterceptors } from './client-interceptors.js';
import { InterceptedCall } from './intercepted-call.js';
import { InterceptedStream } from './intercepted-stream.js';

/** A call that has not started. */
export type NewCall = Pick<OutgoingMessage, 'start' | 'unsubscribe'>;

type Resolve<Result> = (result: Result) => void;
type Reject = (error: unknown) => void;
type EventClass<Result> = new (
  site: CallSite,
  resolve: Resolve<Result>,
  reject: Reject,
) => OutgoingMessage;

/** Makes a client's calls, behind its interceptors if it has any. */
export class CallFactory {
  private readonly interceptors: ClientInterceptors | undefined;

  constructor(
    private readonly site: CallSite,
    private readonly unread: UnreadBudget,
  ) {
    const { interceptors } = site.config;
    if (interceptors.length > 0) this.interceptors = new ClientInterceptors(site, interceptors);
  }

  send(observer: CallObserver): NewCall {
    const { interceptors } = this;
    if (!interceptors) return new OutgoingSend(this.site, observer);
    return new InterceptedCall(
      interceptors,
      'request',
      observer,
      (site, inner) => new OutgoingSend(site, inner),
    );
  }

  stream(observer: CallObserver): NewCall & StreamCall {
    const { interceptors, unread } = this;
    if (!interceptors) return new OutgoingStream(this.site, observer, unread);
    return new InterceptedStream(
      interceptors,
      'request',
      observer,
      (site, inner) => new OutgoingStream(site, inner, unread),
    );
  }

  emit(resolve: Resolve<undefined>, reject: Reject): NewCall {
    return this.event(OutgoingEmit, resolve, reject);
  }

  broadcast(resolve: Resolve<BroadcastResult>, reject: Reject): NewCall {
    return this.event(OutgoingBroadcast, resolve, reject);
  }

  private event<Result>(
    Event: EventClass<Result>,
    resolve: Resolve<Result>,
    reject: Reject,
  ): NewCall {
    const { interceptors } = this;
    if (!interceptors) return new Event(this.site, resolve, reject);
    const observer = {
      next: resolve as Resolve<unknown>,
      error: reject,
      complete: () => undefined,
    };
    return new InterceptedCall(interceptors, 'event', observer, (site, inner) => {
      const onResult = (result: Result): void => {
        inner.next(result);
        inner.complete();
      };
      return new Event(site, onResult, (error) => inner.error(error));
    });
  }
}
