import { LoadShedder, now, Pacer, type Ticket, Workload } from '../../core/index.js';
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

/** Each kind of call may be waiting for another store, so one kind's queue says nothing of another's. */
class RouteLoad extends Workload {
  readonly plain = new LoadShedder();
  readonly retried = new LoadShedder();
  readonly keyed = new LoadShedder();
}

/** Tells a shedder when a call that it let in has been served: at its first value, or when its work is over. */
class ServiceWatch implements CallWatcher {
  private hasSucceeded = false;

  constructor(
    private readonly call: ServerCall,
    private readonly shedder: LoadShedder,
    private ticket: Ticket | undefined,
  ) {}

  onValue(): void {
    this.hasSucceeded = true;
    this.report();
  }

  onAnswered(last: AnswerFrame): void {
    this.hasSucceeded = last.type === FrameType.Reply;
  }

  onClosed(): void {
    this.report();
  }

  private report(): void {
    const { call, shedder, ticket } = this;
    if (!ticket) return;
    this.ticket = undefined;
    // A call that was not started, or was replayed, says nothing of how fast the handler is.
    if (!call.work || call.record?.isReplay) shedder.withdraw(ticket);
    else shedder.finish(ticket, now(), this.hasSucceeded);
  }
}

/** What `shedLoad` adds to a server: `LoadShedder`s for each handler, and one `Pacer`. */
export class Overload {
  private readonly loads = new WeakMap<ServerRoute, RouteLoad>();
  private readonly unrouted = new RouteLoad();
  private readonly pacer = new Pacer(now, setImmediate);

  constructor(private readonly log: ServerLog) {}

  /** Whether a request would miss its deadline behind the calls that are already waiting. */
  sheds(call: ServerCall, route: ServerRoute): boolean {
    const { request } = call;
    if (request.timeoutMs === 0 || isUpload(request)) return false;
    // A resend is let in, since its record may hold an answer. The client's retry budget bounds those.
    // A `@Repeatable` handler keeps no records, so its resends are shed like any call.
    if (request.attempt > 1 && !route.isRepeatable) return false;
    return this.shedderOf(call, route).refuses(now(), request.timeoutMs);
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
    if (isUpload(request)) return;
    const shedder = this.shedderOf(call, route);
    const ticket = shedder.admit(now(), request.timeoutMs || Infinity);
    call.watch(new ServiceWatch(call, shedder, ticket));
  }

  /** Returns false if the call must go through `wait`. */
  tryStart(route: ServerRoute | undefined): boolean {
    return this.pacer.tryStart(this.loadOf(route));
  }

  wait(call: ServerCall, route: ServerRoute | undefined, start: () => void): void {
    this.pacer.wait(this.loadOf(route), () => {
      const { cancellation } = call;
      if (cancellation) call.fail(cancellation);
      else start();
      return !cancellation;
    });
  }

  private shedderOf(call: ServerCall, route: ServerRoute): LoadShedder {
    const load = this.loadOf(route);
    if (mayHaveKey(call, route)) return load.keyed;
    return call.request.retry ? load.retried : load.plain;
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

/** An upload's deadline starts again with each value, so it can take long without being late. */
function isUpload({ flags }: IncomingRequest): boolean {
  return (flags & RequestFlag.Input) !== 0;
}
