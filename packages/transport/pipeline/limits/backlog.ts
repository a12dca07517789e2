import { busy, type Failure } from '../../../protocol/index.js';
import type { Route } from '../route.js';
import type { ServerCall } from '../server-call.js';

/** Half of what a client sends on one connection before it holds back its large calls, of any pattern. */
const MAX_BYTES = 32 * 1024 * 1024;

const TOO_MANY_WAITING: Failure = {
  ...busy(
    'RESOURCE_EXHAUSTED',
    'Too many earlier messages are waiting for their handler (@MaxConcurrentCalls). Try again later.',
  ),
  isPartial: true,
};

/**
 * The events and stock calls that a provider has taken for handlers with `@MaxConcurrentCalls`. Each
 * holds a permit while it waits, so a flood of them could take all of `maxConcurrentCalls`, and starve
 * the other handlers after all. They get half.
 *
 * They count from their admission, since a whole burst is admitted before the first has passed its guards.
 */
export class Backlog {
  private readonly callsByRoute = new Map<Route, number>();
  private calls = 0;
  private bytes = 0;

  constructor(private readonly maxConcurrentCalls: number) {}

  get isFull(): boolean {
    return this.calls >= this.maxConcurrentCalls / 2 || this.bytes >= MAX_BYTES;
  }

  /** However long one handler's line is, another is still given as many calls as it has places. */
  check(route: Route): Failure | undefined {
    if (!this.isFull) return undefined;
    const calls = this.callsByRoute.get(route) ?? 0;
    return route.limits.some(({ mark }) => calls >= mark.maxCalls) ? TOO_MANY_WAITING : undefined;
  }

  /** Counts the call until its work has ended. */
  add(call: ServerCall, route: Route): void {
    const { size } = call.request;
    let isCounted = true;
    this.count(route, size, 1);
    call.watch({
      onClosed: () => {
        // A call closes twice if an interceptor starts its method after it has been answered.
        if (isCounted) this.count(route, size, -1);
        isCounted = false;
      },
    });
  }

  private count(route: Route, bytes: number, change: 1 | -1): void {
    this.calls += change;
    this.bytes += change * bytes;
    this.callsByRoute.set(route, (this.callsByRoute.get(route) ?? 0) + change);
  }
}
