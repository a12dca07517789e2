import { bufferLimitFor, busy, type Failure, type IncomingRequest } from '../../protocol/index.js';
import type { Route } from '../pipeline/route.js';
import type { Permit, ServerCall } from '../pipeline/server-call.js';
import type { ServerConfig } from './server-options.js';

const MAX_STALLED = 1000;
const TOO_MANY_STALLED: Failure = busy(
  'UNAVAILABLE',
  'Earlier events are still waiting for a store that the provider needs. Try again later.',
);

class IndexedPermit implements Permit {
  /** `index` is the call's position in `Admission.running`. */
  constructor(
    private readonly admission: Admission,
    public index: number,
  ) {}

  release(): void {
    this.admission.releaseAt(this.index);
  }
}

/** Gives each running call a permit. They are bounded in number, and in the size of their requests. */
export class Admission {
  /** Not a Set: one whose entries change this fast keeps finished calls from being garbage collected. */
  private readonly calls: ServerCall[] = [];
  /** In the order of `calls`. */
  private readonly permits: IndexedPermit[] = [];
  private bytes = 0;
  private readonly maxBytes: number;
  /** The acknowledged events that are waiting for a store that is down or full. */
  private readonly stalled = new Map<Route, number>();
  private stalledCount = 0;

  constructor(private readonly config: ServerConfig) {
    this.maxBytes = bufferLimitFor(config.maxMessageBytes);
  }

  get running(): readonly ServerCall[] {
    return this.calls;
  }

  /** Says why there is no room for a request, if there is none. */
  check(request: IncomingRequest): Failure | undefined {
    const { maxConcurrentCalls } = this.config;
    const isFull = this.calls.length >= maxConcurrentCalls;
    if (!isFull && this.bytes + request.size <= this.maxBytes) return undefined;
    const limit = isFull
      ? `${maxConcurrentCalls} calls (maxConcurrentCalls)`
      : `${this.maxBytes} bytes of requests`;
    return busy('RESOURCE_EXHAUSTED', `The provider is at its limit of ${limit}. Try again later.`);
  }

  /** Refuses an event that would probably stall too, once the stalled ones would crowd out other calls. */
  checkStalled(route: Route): Failure | undefined {
    const limit = Math.min(MAX_STALLED, this.config.maxConcurrentCalls / 2);
    return this.stalledCount >= limit && this.stalled.get(route) ? TOO_MANY_STALLED : undefined;
  }

  countStalled(route: Route, change: 1 | -1): void {
    this.stalledCount += change;
    this.stalled.set(route, (this.stalled.get(route) ?? 0) + change);
  }

  acquire(call: ServerCall): Permit {
    const permit = new IndexedPermit(this, this.calls.length);
    this.calls.push(call);
    this.permits.push(permit);
    this.bytes += call.request.size;
    return permit;
  }

  /** The last call moves into the gap, so that no other has to move. */
  releaseAt(index: number): void {
    this.bytes -= this.calls[index].request.size;
    const lastCall = this.calls.pop()!;
    const lastPermit = this.permits.pop()!;
    if (index === this.calls.length) return;
    this.calls[index] = lastCall;
    this.permits[index] = lastPermit;
    lastPermit.index = index;
  }
}
