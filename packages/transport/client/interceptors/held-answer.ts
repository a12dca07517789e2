import { AsyncResource } from 'node:async_hooks';
import Denque from 'denque';
import type { CallResponse } from '../call-response.js';
import { callLogged, type CallObserver, type CallSite } from '../call-site.js';
import type { CallConfig } from '../client-options.js';

/** Taken now, since a test's fake timers replace it, and the answer would then be held for ever. */
const nextTick = process.nextTick.bind(process);

/**
 * Gives the caller its answer, in the async context in which it subscribed.
 *
 * An interceptor that records a success as soon as its `next` resolves should have done so before the
 * caller makes its next call. So the first reply is held until the interceptors have ended, or are waiting
 * for something other than a microtask. No timer or socket gets a turn meanwhile.
 */
export class HeldAnswer {
  private readonly scope = new AsyncResource('WireCall');
  private held: Denque<() => void> | undefined;
  private isOver = false;

  /** `onEnd` is called just before the caller is given the error or the end. */
  constructor(
    private readonly observer: CallObserver,
    private readonly site: CallSite,
    private readonly onEnd: () => void,
  ) {}

  hold(): void {
    this.held = new Denque();
    void Promise.resolve().then(() => nextTick(() => this.release()));
  }

  release(): void {
    // A step may drop the others, and add one, as when the caller aborts at its first value.
    while (this.held?.length) this.scope.runInAsyncScope(this.held.shift()!);
    this.held = undefined;
  }

  drop(): void {
    this.held?.clear();
  }

  /** Calls the caller's own callbacks. */
  respond(response: CallResponse, { onResponse, onReplay }: CallConfig): void {
    if (onReplay && response.isReplay) this.give(() => callLogged(this.site, onReplay));
    if (onResponse) this.give(() => callLogged(this.site, () => onResponse(response)));
  }

  next(value: unknown): void {
    this.give(() => this.observer.next(value));
  }

  error(error: unknown): void {
    this.giveLast(() => this.observer.error(error));
  }

  complete(): void {
    this.giveLast(() => this.observer.complete());
  }

  private giveLast(step: () => void): void {
    this.give(() => {
      if (this.isOver) return;
      this.isOver = true;
      this.onEnd();
      step();
    });
  }

  private give(step: () => void): void {
    if (this.held) this.held.push(step);
    else this.scope.runInAsyncScope(step);
  }
}
