import { isObservable, type Observable } from 'rxjs';
import { quote, replyFrame } from '../../protocol/index.js';
import { maskedError, toFailure, toWireError } from '../errors/thrown-error.js';
import { WireError } from '../errors/wire-error.js';
import { HandlerRun } from './handler-run.js';
import type { Thrown } from './invocation.js';
import type { ServerEvent } from './server-event.js';

/** Runs an event's handlers to their end. Nobody reads what they return, as on Nest's own transports. */
export class EventRun extends HandlerRun<ServerEvent> {
  /** How many handlers have not ended: the first, and those that have been joined to it. */
  private openResults = 1;
  private thrown: Thrown | undefined;

  /**
   * Before Nest 12, a handler that fails unsubscribes its siblings. That would leave their keys half run,
   * and one that is waiting for its turn under `@MaxConcurrentCalls` would never start.
   */
  join(result: unknown): boolean {
    const { isIdempotent, limits } = this.call.route!;
    if (!isIdempotent && limits.length === 0) return false;
    this.openResults++;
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
    if (this.thrown) this.fail(this.thrown.error);
    else this.call.finish(replyFrame(this.call.id, this.codec.id, undefined, true));
  }

  protected onValues(values: Observable<unknown>): void {
    this.subscribe(values, {
      next: () => undefined,
      error: (error: unknown) => this.onError(error),
      complete: () => this.onResult(),
    });
  }

  protected onError(error: unknown): void {
    this.thrown ??= { error };
    this.onResult();
  }

  /** No caller is waiting, so the failure is logged. Its message is left out, since that may quote the payload. */
  private fail(thrown: unknown): void {
    const { code, statusCode } = toWireError(thrown);
    const { pattern } = this.call.request;
    const isHandedBack = this.call.cancellation?.refusal !== undefined;
    if (!isHandedBack)
      this.app.log.warn(
        'event',
        `The event ${quote(pattern)} failed with ${code} (${statusCode}).`,
      );
    const error = new WireError({ code, message: 'The handler failed.' });
    this.call.fail(toFailure(error, this.outcomeOf(error), this.codec));
  }
}
