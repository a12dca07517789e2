import {
  bufferLimitFor,
  busy,
  type Failure,
  type IncomingRequest,
  RequestFlag,
  type StreamTally,
} from '../../protocol/index.js';
import { heapBudget, type Weight } from '../pipeline/memory/heap-budget.js';
import type { Route } from '../pipeline/route.js';
import type { Permit, ServerCall } from '../pipeline/server-call.js';
import { InputBudget } from '../pipeline/streams/call-input.js';
import type { ServerConfig } from './server-options.js';

const MAX_STALLED = 1000;
const TOO_MANY_STALLED: Failure = busy(
  'UNAVAILABLE',
  'Earlier events are still waiting for a store that the provider needs. Try again later.',
);

class IndexedPermit implements Permit {
  /** The call's position in `Admission.running`. */
  index = -1;

  constructor(
    private readonly admission: Admission,
    readonly call: ServerCall,
    readonly weight: Weight,
  ) {}

  retake(): void {
    this.admission.add(this);
  }

  release(): void {
    this.admission.releaseAt(this.index);
  }
}

/**
 * Gives each running call a permit. They are bounded in number, and in the size of their requests,
 * both as sent and once decoded. All of that is known on arrival, so a refused call has claimed no
 * key or record, and a refused event has not been acknowledged.
 */
export class Admission {
  readonly unsent: StreamTally = { bytes: 0 };
  readonly inputs: InputBudget;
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
    this.inputs = new InputBudget(this.maxBytes, config.maxMessageBytes, config.codecs);
  }

  get running(): readonly ServerCall[] {
    return this.calls;
  }

  /** Says why there is no room for a request, if there is none. */
  check(request: IncomingRequest): Failure | undefined {
    const { maxConcurrentCalls } = this.config;
    if (this.calls.length >= maxConcurrentCalls)
      return atLimit(`${maxConcurrentCalls} calls (maxConcurrentCalls)`);
    if (this.bytes + request.size > this.maxBytes)
      return atLimit(`${this.maxBytes} bytes of requests`);
    return this.checkStream(request) ?? checkHeap(request);
  }

  /**
   * Refuses a call whose caller says that it is a stream or an upload, while the open ones hold too
   * much. Of any other call, only its handler's answer will tell.
   */
  checkStream({ flags }: IncomingRequest): Failure | undefined {
    if (flags & RequestFlag.Credit && this.unsent.bytes >= this.maxBytes)
      return atPartialLimit(`${this.maxBytes} bytes held for streams that are paused or slow`);
    if (flags & RequestFlag.Input && this.inputs.isFull)
      return atPartialLimit('input that its handlers have yet to read');
    return undefined;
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
    const permit = new IndexedPermit(this, call, heapBudget.weighRequest(call.request));
    this.add(permit);
    return permit;
  }

  add(permit: IndexedPermit): void {
    permit.index = this.calls.length;
    this.calls.push(permit.call);
    this.permits.push(permit);
    this.bytes += permit.call.request.size;
    heapBudget.count(permit.weight, 1);
  }

  /** The last call moves into the gap, so that no other has to move. */
  releaseAt(index: number): void {
    this.bytes -= this.calls[index].request.size;
    heapBudget.count(this.permits[index].weight, -1);
    const lastCall = this.calls.pop()!;
    const lastPermit = this.permits.pop()!;
    if (index === this.calls.length) return;
    this.calls[index] = lastCall;
    this.permits[index] = lastPermit;
    lastPermit.index = index;
  }
}

function checkHeap(request: IncomingRequest): Failure | undefined {
  if (heapBudget.hasRoomFor(heapBudget.weighRequest(request))) return undefined;
  return atPartialLimit(
    `${heapBudget.limitBytes} bytes of decoded requests (a quarter of its heap, which --max-old-space-size sets)`,
  );
}

function atLimit(limit: string): Failure {
  return busy('RESOURCE_EXHAUSTED', `The provider is at its limit of ${limit}. Try again later.`);
}

/** Other calls are still served, so the client must not take the provider for a full one. */
function atPartialLimit(limit: string): Failure {
  return { ...atLimit(limit), isPartial: true };
}
