import type { MessageHandler } from '@nestjs/microservices';
import { isObservable, type Observable, of } from 'rxjs';
import { type Failure, quote, replyFrame } from '../../../protocol/index.js';
import { maskedError, type Thrown, toFailure, toWireError } from '../../errors/thrown-error.js';
import { WireError } from '../../errors/wire-error.js';
import type { Interceptors, Method } from '../../nest/interceptor-hook.js';
import { HandlerRun } from '../handler-run.js';
import { limitMarkOf } from '../limits/limit-mark.js';
import { GuardTurn } from './guard-turn.js';
import type { ServerEvent } from './server-event.js';

/** Runs an event's handlers to their end. Nobody reads what they return, as on Nest's own transports. */
export class EventRun extends HandlerRun<ServerEvent> {
  /** The first error that has come out of a handler's filters. */
  protected thrown: Thrown | undefined;
  /** How many handlers have not ended: the first, and those that have been joined to it. */
  private openResults = 1;
  private readonly turn = this.call.route!.limits.length > 0 ? new GuardTurn(this.call) : undefined;

  override start(handler: MessageHandler, data: unknown): void {
    const { turn } = this;
    if (!turn || !handler.next) return super.start(handler, data);
    super.start((...args) => turn.follow(handler, handler(...args)), data);
  }

  /** For a resend that waits for its first attempt, which later events must not do. */
  giveUpTurn(): void {
    this.turn?.leave();
  }

  override intercept(
    args: unknown[],
    method: Method,
    interceptors: Interceptors | undefined,
  ): Promise<unknown> {
    const { turn, call } = this;
    const mark = turn && interceptors?.list.map(limitMarkOf).find(Boolean);
    if (!turn || !mark) return super.intercept(args, method, interceptors);
    const goOn = (): Promise<unknown> => {
      const result = super.intercept(args, method, interceptors);
      turn.onPassed(args, mark, interceptors!.handlerName);
      return result;
    };
    const wait = turn.whenFirst();
    if (!wait) return goOn();
    return call.waitToStart(wait).then(() => {
      if (!call.cancellation) return goOn();
      // The event has been handed back or dropped, so this handler must not start, even if a place is free.
      call.fail(call.cancellation);
      return of(undefined);
    });
  }

  /**
   * Before Nest 12, a handler that fails, or gives no value, unsubscribes its siblings. That would stop an
   * Observable's work halfway, and the event would count as over while a Promise's goes on: a shutdown
   * would not wait for it, and a sender that waits for a confirmation would be answered.
   */
  join(given: unknown, handler?: MessageHandler): boolean {
    this.openResults++;
    const result = this.turn && handler ? this.turn.follow(handler, given) : given;
    const follow = (value: unknown): void => {
      if (isObservable(value) && this.isOpen) this.onValues(value);
      else this.onResult();
    };
    Promise.resolve(result).then(follow, (error: unknown) => {
      this.app.log.error(error);
      this.onError(maskedError());
    });
    return true;
  }

  protected onResult(): void {
    this.openResults--;
    if (this.openResults > 0) return;
    const { call } = this;
    const failure = this.findFailure();
    if (!failure) return call.finish(replyFrame(call.id, this.codec.id, undefined, true));
    this.logFailure(failure);
    call.fail(failure);
  }

  protected onValues(values: Observable<unknown>): void {
    this.subscribe(values, {
      next: (value) => {
        if (this.isFiltersAnswer(value)) this.join(value);
        // Nest gives the last value of a handler that has a later sibling as `{ current, next }`.
        const current = this.exception && (value as { current?: unknown } | undefined)?.current;
        if (this.isFiltersAnswer(current)) this.join(current);
      },
      error: (error: unknown) => this.onError(error),
      complete: () => this.onResult(),
    });
  }

  protected onError(error: unknown): void {
    this.thrown ??= { error };
    this.onResult();
  }

  /** Every handler has ended. A plain event's sender reads no error, so it is sent none of its text. */
  protected findFailure(): Failure | undefined {
    if (!this.thrown) return undefined;
    const { code, statusCode } = toWireError(this.thrown.error);
    const error = new WireError({ code, statusCode, message: 'The handler failed.' });
    return toFailure(error, this.outcomeOf(error), this.codec);
  }

  /** The sender may not be waiting. The message is left out, since it may quote the payload. */
  private logFailure(failure: Failure): void {
    const { request, cancellation } = this.call;
    const isHandedBack = cancellation?.refusal !== undefined;
    if (isHandedBack) return;
    const { code, statusCode } = new WireError(failure);
    this.app.log.warn(
      'event',
      `The event ${quote(request.pattern)} failed with ${code} (${statusCode}).`,
    );
  }
}
