import { LoadShedder, now, Pacer, PacerLane, type Ticket, Workload } from '../../core/index.js';
import {
  type AnswerFrame,
  busy,
  type Failure,
  FrameType,
  type IncomingRequest,
  mayHaveRun,
  RequestFlag,
} from '../../protocol/index.js';
import { mayHaveKey } from '../once/keyed-route.js';
import type { ReplayOnly } from '../once/stored-call.js';
import type { CallWatcher } from '../pipeline/call-parts.js';
import { chainOf } from '../pipeline/route.js';
import type { ServerCall } from '../pipeline/server-call.js';
import type { ServerLog } from '../pipeline/server-log.js';
import type { ServerRoute } from './routes.js';

export const OVERLOADED: Failure = {
  ...busy(
    'RESOURCE_EXHAUSTED',
    'The provider is overloaded, and would not answer within the deadline (shedLoad). Try again later.',
  ),
  isPartial: true,
};

const OVERLOADED_AND_UNSURE: Failure = mayHaveRun(
  OVERLOADED.code,
  `${OVERLOADED.message} An earlier call with its key may have run.`,
);

/** The shedder's flows and the pacer's lane for one handler. */
class RouteLoad {
  // Each kind of call may be waiting for another store, so one kind's queue says nothing of another's.
  readonly plainFlow = {};
  readonly retriedFlow = {};
  readonly keyedFlow = {};
  readonly workload = new Workload();
  readonly lane = new PacerLane();
}

/** Tells the shedder when a call that it let in has been served: at its first value, or when its work is over. */
class ServiceWatch implements CallWatcher {
  private failure: Failure | undefined;

  constructor(
    private readonly call: ServerCall,
    private readonly shedder: LoadShedder,
    private ticket: Ticket | undefined,
  ) {}

  onValue(): void {
    this.report();
  }

  onAnswered(last: AnswerFrame): void {
    if (last.type === FrameType.Error) this.failure = last.failure;
  }

  onClosed(): void {
    this.report();
  }

  private report(): void {
    const { shedder, ticket } = this;
    if (!ticket) return;
    this.ticket = undefined;
    if (this.isHandlersAnswer) shedder.finish(ticket, now(), !this.failure);
    else shedder.withdraw(ticket, now());
  }

  /** False for a call that was not started, or was replayed, refused or stopped. */
  private get isHandlersAnswer(): boolean {
    const { call, failure } = this;
    if (!call.work || call.record?.isReplay) return false;
    if (!failure) return true;
    // A call that the handler has made may fail at the inherited deadline, just before this one is cancelled.
    return !failure.refusal && !call.cancellation && failure.code !== 'DEADLINE_EXCEEDED';
  }
}

/** What `shedLoad` adds to a server: a `LoadShedder` and a `Pacer`. */
export class Overload {
  private readonly loads = new WeakMap<ServerRoute, RouteLoad>();
  private readonly unrouted = new RouteLoad();
  private readonly shedder = new LoadShedder();
  private readonly pacer = new Pacer(now, setImmediate);
  /** Events must start in the order in which they came, whatever their patterns. */
  private readonly eventLane = new PacerLane();

  constructor(private readonly log: ServerLog) {}

  /** Whether a request would miss its deadline behind the calls that are already waiting. */
  sheds(call: ServerCall, route: ServerRoute): boolean {
    const { request } = call;
    if (!hasFixedDeadline(request)) return false;
    // A resend is let in, since its record may hold an answer. The client's retry budget bounds those.
    // A `@Repeatable` handler keeps no records, so its resends are shed like any call.
    if (request.attempt > 1 && !route.isRepeatable) return false;
    if (hasHandlerWithoutKey(route) && mayHaveKey(call, route)) return false;
    return this.shedder.refuses(now(), this.flowOf(call, route), request.timeoutMs);
  }

  /** A call that is shed but has a key may repeat a payment that went through, so its key is still looked up. */
  replayOnly(call: ServerCall, route: ServerRoute): ReplayOnly {
    return {
      onNoAnswer: (isNew) => {
        this.log.refused(call.request.pattern, route.pattern, 'overload', OVERLOADED);
        call.fail(isNew ? OVERLOADED : OVERLOADED_AND_UNSURE);
      },
    };
  }

  /** Counts a request as waiting, until it has been served. */
  admit(call: ServerCall, route: ServerRoute): void {
    const { request } = call;
    if (!hasFixedDeadline(request)) return;
    const ticket = this.shedder.admit(now(), this.flowOf(call, route), request.timeoutMs);
    call.watch(new ServiceWatch(call, this.shedder, ticket));
  }

  /** Returns false if the call must go through `wait`. */
  tryStart(route: ServerRoute | undefined): boolean {
    return this.pacer.tryStart(this.loadOf(route).workload);
  }

  wait(call: ServerCall, route: ServerRoute | undefined, start: () => void): void {
    const { lane, workload } = this.loadOf(route);
    this.pacer.wait(call.kind === 'event' ? this.eventLane : lane, workload, () => {
      const { cancellation } = call;
      if (cancellation) call.fail(cancellation);
      else start();
      return !cancellation;
    });
  }

  private flowOf(call: ServerCall, route: ServerRoute): object {
    const load = this.loadOf(route);
    if (mayHaveKey(call, route)) return load.keyedFlow;
    return call.request.retry ? load.retriedFlow : load.plainFlow;
  }

  private loadOf(route: ServerRoute | undefined): RouteLoad {
    if (!route) return this.unrouted;
    let load = this.loads.get(route);
    if (!load) {
      load = new RouteLoad();
      this.loads.set(route, load);
    }
    return load;
  }
}

/** Of an event's handlers, such a one would run while the keys of the others were being looked up. */
function hasHandlerWithoutKey({ handler, policies }: ServerRoute): boolean {
  return handler.next !== undefined && policies.length < chainOf(handler).length;
}

/** An upload's deadline starts again with each value, so it can take long without being late. */
function hasFixedDeadline({ timeoutMs, flags }: IncomingRequest): boolean {
  return timeoutMs > 0 && (flags & RequestFlag.Input) === 0;
}
