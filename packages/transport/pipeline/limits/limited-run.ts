import { finalize, isObservable } from 'rxjs';
import { andThen } from '../../../core/index.js';
import { notRun } from '../../../protocol/index.js';
import type { Interceptors, Method } from '../../nest/interceptor-hook.js';
import type { Invocation } from '../invocation.js';
import type { ServerCall } from '../server-call.js';
import type { ServerLog } from '../server-log.js';
import type { HandlerLimit } from './handler-limit.js';
import { limitMarkOf } from './limit-mark.js';
import { Place } from './place.js';

const ANSWERED = notRun('CANCELLED', 'The call was answered while it waited for its handler.');

/**
 * One call's way through one `@MaxConcurrentCalls` handler, from its guards on. A `KeyedRun` takes the
 * place itself, since only it can tell a replay. For any other call it is taken here, ahead of the
 * interceptors, so that a call waits with no transaction open and no timeout running.
 *
 * The place is released with the call's permit, which is when the work has really ended. But one of an
 * event's several handlers releases it at its own end, or else a slow sibling would keep it.
 */
export class LimitedRun {
  readonly place: Place;
  private readonly hasSiblings: boolean;
  private haveInterceptorsEnded = false;
  private workingMethods = 0;

  constructor(
    limit: HandlerLimit,
    private readonly call: ServerCall,
    log: ServerLog,
  ) {
    const { request, route, kind } = call;
    this.hasSiblings = route!.handler.next !== undefined;
    // A sibling may have started, and then 'not-run' would be untrue.
    const mayWait = kind === 'event' || request.stock !== undefined || this.hasSiblings;
    this.place = new Place(limit, call, mayWait, () =>
      log.refused(request.pattern, route!.pattern, 'capacity', limit.refusal),
    );
    call.watch({
      onAnswered: () => {
        if (kind === 'request') this.place.leaveLine(ANSWERED);
      },
      onClosed: () => this.place.release(),
    });
  }

  /** Undefined if the handler that has these interceptors has no limit. */
  static of(call: ServerCall, interceptors: Interceptors, log: ServerLog): LimitedRun | undefined {
    const { limits } = call.route!;
    if (limits.length === 0) return undefined;
    const marks = interceptors.list.map(limitMarkOf);
    const marked = limits.filter(({ mark }) => marks.includes(mark));
    // Two of an event's handlers may have inherited one method.
    const named = marked.length > 1 && marked.find(({ name }) => name === interceptors.handlerName);
    return marked.length > 0 ? new LimitedRun(named || marked[0], call, log) : undefined;
  }

  /** An interceptor that queues calls may start the method after a timeout has ended the call, and freed its place. */
  guard(method: Method): Method {
    return async () => {
      const taken = this.place.isReleased ? this.place.take() : undefined;
      const failure = taken instanceof Promise ? await taken : taken;
      if (failure) throw this.call.errorOf(failure);
      this.workingMethods++;
      try {
        return await method();
      } finally {
        this.workingMethods--;
        this.releaseIfEnded();
      }
    };
  }

  /** Resolves to what Nest's filters are put on. */
  run(invocation: Invocation, all: Interceptors): Promise<unknown> {
    const interceptors = all.filter((each) => !limitMarkOf(each));
    this.haveInterceptorsEnded = false;
    const result =
      this.call.record?.runKeyed(invocation, interceptors) ??
      this.runWithoutKey(invocation, interceptors);
    return this.hasSiblings ? this.releaseAfter(result) : result;
  }

  private async runWithoutKey(
    invocation: Invocation,
    interceptors: Interceptors,
  ): Promise<unknown> {
    return andThen(this.place.take(), (failure) =>
      failure ? undefined : invocation.runThrough(interceptors),
    );
  }

  private async releaseAfter(pending: Promise<unknown>): Promise<unknown> {
    const onEnd = (): void => {
      this.haveInterceptorsEnded = true;
      this.releaseIfEnded();
    };
    let result: unknown;
    try {
      result = await pending;
    } finally {
      if (!isObservable(result)) onEnd();
    }
    return isObservable(result) ? result.pipe(finalize(onEnd)) : result;
  }

  private releaseIfEnded(): void {
    if (this.haveInterceptorsEnded && this.workingMethods === 0) this.place.release();
  }
}
