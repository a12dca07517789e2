import { busy, type Failure, type IncomingRequest } from '../../../protocol/index.js';
import { heapBudget } from '../memory/heap-budget.js';
import type { Route } from '../route.js';
import type { ServerCall } from '../server-call.js';

/** Half of what a client sends on one connection before it holds back its large calls, of any pattern. */
const MAX_BYTES = 32 * 1024 * 1024;

/** The share of `maxConcurrentCalls` that a long line leaves free, beyond what other calls are using. */
const RESERVE_SHARE = 1 / 10;

const TOO_MANY_WAITING: Failure = {
  ...busy(
    'RESOURCE_EXHAUSTED',
    'Too many earlier messages are waiting for their handler (@MaxConcurrentCalls). Try again later.',
  ),
  isPartial: true,
};

/**
 * The events and stock calls that a provider has taken for handlers with `@MaxConcurrentCalls`. Each
 * holds a permit while it waits, so a flood of them could take all of `maxConcurrentCalls`, or of the heap
 * for decoded requests, and starve the other handlers after all. So they get only as much of that heap
 * as leaves room for any other call.
 *
 * Of the permits they are sure of half. But an event that is refused holds up all of its sender's later
 * ones, so they may also have those that nobody is using, but for a reserve. As the other handlers get
 * busier, the line shrinks back.
 *
 * They count from their admission, since a whole burst is admitted before the first has passed its guards.
 */
export class Backlog {
  private readonly callsByRoute = new Map<Route, number>();
  private calls = 0;
  private bytes = 0;
  private decodedBytes = 0;

  constructor(
    private readonly maxConcurrentCalls: number,
    private readonly admission: { readonly running: readonly ServerCall[] },
  ) {}

  get isEmpty(): boolean {
    return this.calls === 0;
  }

  /** However long one handler's line is, another is still given as many calls as it has places. */
  check(request: IncomingRequest, route: Route): Failure | undefined {
    if (route.limits.length === 0 || this.hasRoomFor(request)) return undefined;
    const calls = this.callsByRoute.get(route) ?? 0;
    return route.limits.some(({ mark }) => calls >= mark.maxCalls) ? TOO_MANY_WAITING : undefined;
  }

  /** Counts the call until its work has ended. Call it just before the permit is taken, so that both weigh alike. */
  add(call: ServerCall, route: Route): void {
    const { size } = call.request;
    const decodedBytes = decodedBytesOf(call.request);
    const count = (change: 1 | -1): void => {
      this.calls += change;
      this.bytes += change * size;
      this.decodedBytes += change * decodedBytes;
      this.callsByRoute.set(route, (this.callsByRoute.get(route) ?? 0) + change);
    };
    let isCounted = true;
    count(1);
    call.watch({
      onClosed: () => {
        // A call closes twice if an interceptor starts its method after it has been answered.
        if (isCounted) count(-1);
        isCounted = false;
      },
    });
  }

  private hasRoomFor(request: IncomingRequest): boolean {
    const { maxConcurrentCalls } = this;
    const freePermits = maxConcurrentCalls - this.admission.running.length;
    const hasPermit =
      this.calls < maxConcurrentCalls / 2 ||
      freePermits > Math.ceil(maxConcurrentCalls * RESERVE_SHARE);
    return (
      hasPermit &&
      this.bytes < MAX_BYTES &&
      this.decodedBytes + decodedBytesOf(request) <= heapBudget.spareBytes
    );
  }
}

/** A payload that has not been scanned gets no other call refused, and so counts for nothing. */
function decodedBytesOf(request: IncomingRequest): number {
  const weight = heapBudget.weighRequest(request);
  return weight.isScanned ? weight.bytes : 0;
}
