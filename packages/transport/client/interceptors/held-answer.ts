import { AsyncResource } from 'node:async_hooks';
import type { CallResponse } from '../call-response.js';
import type { CallObserver } from '../call-site.js';
import type { CallConfig } from '../client-options.js';

/**
 * Gives the caller its answer, in the async context in which it subscribed.
 *
 * An interceptor that records a success as soon as its `next` resolves should have done so before the
 * caller makes its next call. So the first reply is held until the interceptors have ended, or are waiting
 * for something other than a microtask. No timer or socket gets a turn meanwhile.
 */
export class HeldAnswer {
  private readonly scope = new AsyncResource('WireCall');
  private held: (() => void)[] | undefined;

  constructor(
    private readonly observer: CallObserver,
    private readonly logError: (error: unknown) => void,
  ) {}

  hold(): void {
    this.held = [];
    queueMicrotask(() => process.nextTick(() => this.release()));
  }

  release(): void {
    // A step may add another, as when the caller aborts at its first value.
    for (const step of this.held ?? []) this.scope.runInAsyncScope(step);
    this.held = undefined;
  }

  /** Calls the caller's own callbacks. The provider has answered, so if one fails, that is only logged. */
  respond(response: CallResponse, { onResponse, onReplay }: CallConfig): void {
    if (onResponse) this.give(() => this.callSafely(() => onResponse(response)));
    if (onReplay && response.isReplay) this.give(() => this.callSafely(onReplay));
  }

  next(value: unknown): void {
    this.give(() => this.observer.next(value));
  }

  error(error: unknown): void {
    this.give(() => this.observer.error(error));
  }

  complete(): void {
    this.give(() => this.observer.complete());
  }

  private give(step: () => void): void {
    if (this.held) this.held.push(step);
    else this.scope.runInAsyncScope(step);
  }

  private callSafely(callback: () => unknown): void {
    Promise.try(callback).catch(this.logError);
  }
}
