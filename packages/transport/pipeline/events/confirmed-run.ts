import { finalize, isObservable, mergeMap, Observable, of } from 'rxjs';
import { isThenable } from '../../../core/index.js';
import { type Failure, hasRun, type Outcome } from '../../../protocol/index.js';
import { toFailure, toWireError } from '../../errors/thrown-error.js';
import { WireError } from '../../errors/wire-error.js';
import type { Interceptors, Method } from '../../nest/interceptor-hook.js';
import { InterceptorChain, watchingHost } from '../interceptors/interceptor-chain.js';
import { failureOfShortfall, type Shortfall } from '../interceptors/shortfall.js';
import { chainOf, hasMark } from '../route.js';
import { streamIn } from '../streams/pulled-stream.js';
import { EventRun } from './event-run.js';
import { hookWatchOf } from './hook-watch.js';

const UNREAD_STREAM = hasRun(
  'INTERNAL',
  "A handler of the event returned a generator or a stream, which nobody reads. Return a Promise or an Observable that ends with the handler's work.",
);

/** One handler's way from its guards to its end. It counts as cut short until it is seen to end. */
interface Passage {
  shortfall: Shortfall | undefined;
  /** It is `started` from when its pipes and method are called. */
  stage: 'waiting' | 'started' | 'ended';
}

/**
 * Runs the handlers of a confirmed event. That no error comes out of Nest's pipeline proves little, since a
 * filter, a hook or an interceptor may have swallowed one. So the event is confirmed only if each handler
 * has been seen to pass its guards, and then its method and all of its interceptors to finish.
 */
export class ConfirmedRun extends EventRun {
  /** By the handler's arguments. If a pre-request hook retries, its last try counts. */
  private readonly passages = new Map<unknown[], Passage>();
  /** The errors with which nestwire's own checks, of a token or a key, have turned handlers away. */
  private readonly refusals: WireError[] = [];
  private hasStartedMethod = false;

  /** A handler is at work until its interceptors and hooks have ended, and so has a method that they gave up on. */
  get hasHandlerAtWork(): boolean {
    if (this.isMethodWorking) return true;
    return this.passages.entries().some(([args, { stage }]) => {
      return stage === 'ended' ? hookWatchOf(args)?.hasEnded === false : stage === 'started';
    });
  }

  override async intercept(
    args: unknown[],
    method: Method,
    interceptors: Interceptors | undefined,
  ): Promise<unknown> {
    const passage: Passage = { shortfall: 'cut-short', stage: 'waiting' };
    this.passages.set(args, passage);
    const findShortfall = (): Shortfall | undefined => this.invocationOf(args)?.shortfall;
    try {
      const result = await super.intercept(
        args,
        () => this.startMethod(method, args),
        interceptors,
      );
      if (isObservable(result)) return follow(result, passage, findShortfall);
      passage.shortfall = findShortfall();
      passage.stage = 'ended';
      return result;
    } catch (error) {
      passage.shortfall = { error };
      passage.stage = 'ended';
      throw error;
    }
  }

  chainFor({ list }: Interceptors): InterceptorChain {
    return new InterceptorChain(list, watchingHost(this.call, this.app.log));
  }

  /**
   * An interceptor that uses `firstValueFrom` unsubscribes at the first value. That loses nothing of `of(row)`,
   * but all the other rows of `from(rows).pipe(concatMap(save))`. A microtask later, the first has completed.
   */
  holdBack(values: Observable<unknown>): Observable<unknown> {
    return values.pipe(mergeMap((value) => Promise.resolve(value)));
  }

  override onRefusal(error: WireError): void {
    this.refusals.push(error);
    super.onRefusal(error);
  }

  protected override outcomeOf(error: WireError): Outcome {
    const notRun = this.refusals.filter(({ outcome }) => outcome === 'not-run');
    const areAllRefused = notRun.length === chainOf(this.call.route!.handler).length;
    const hasNoneRun = areAllRefused && !this.hasStartedMethod;
    return hasNoneRun && notRun.includes(error) ? 'not-run' : super.outcomeOf(error);
  }

  protected override findFailure(): Failure | undefined {
    // A record for resends must be freed by a hand-back, and not keep the error that ended a handler's wait.
    if (this.call.cancellation?.refusal) return this.call.cancellation;
    const failure = this.firstFailure();
    if (!failure) return undefined;
    // One handler's plain error must not hide that another may still take effect.
    const isUnknown =
      this.refusals.some(({ outcome }) => outcome === 'unknown') ||
      this.shortfalls().some((each) => typeof each === 'string');
    const own: Failure = isUnknown ? { ...failure, outcome: 'unknown' } : failure;
    return this.call.record?.qualify(own) ?? own;
  }

  private async startMethod(method: Method, args: unknown[]): Promise<unknown> {
    const { call } = this;
    // The event was dropped while this handler was still in a guard or an interceptor.
    if (call.cancellation) throw call.errorOf(call.cancellation);
    this.hasStartedMethod = true;
    // When a hook retries, the method of its first try is called again, for a new passage.
    const passage = this.passages.get(args)!;
    if (passage.stage === 'waiting') passage.stage = 'started';
    return wholeWorkOf(await method());
  }

  private firstFailure(): Failure | undefined {
    if (this.thrown) {
      const error = toWireError(this.thrown.error);
      return toFailure(error, this.outcomeOf(error), this.codec);
    }
    const shortfall = this.exception ?? this.shortfalls().at(0) ?? this.findUnreached();
    if (!shortfall) return this.call.cancellation;
    const failure = failureOfShortfall(shortfall);
    if (typeof shortfall === 'string') return failure;
    return { ...failure, outcome: this.outcomeOf(toWireError(shortfall.error)) };
  }

  private shortfalls(): Shortfall[] {
    return [...this.passages.values()].flatMap(({ shortfall }) => shortfall ?? []);
  }

  /** A pre-request hook has swallowed a guard's refusal, or has answered without calling the handler. */
  private findUnreached(): Shortfall | undefined {
    const handlers = chainOf(this.call.route!.handler);
    const expected = handlers.filter((each) => !hasMark(each, 'nestwire:added-by-hand'));
    return this.passages.size < expected.length ? 'skipped' : undefined;
  }
}

/** Makes a method's result end only when all of its work has. */
function wholeWorkOf(result: unknown): unknown {
  if (streamIn(result)) throw new WireError(UNREAD_STREAM);
  if (!isObservable(result)) return result;
  // `map(async …)` gives Promises, which only some releases of Nest await, and only outside the interceptors.
  return result.pipe(mergeMap((value) => (isThenable(value) ? value : of(value))));
}

/** Notes in `passage` how a handler's values end. */
function follow(
  values: Observable<unknown>,
  passage: Passage,
  findShortfall: () => Shortfall | undefined,
): Observable<unknown> {
  const onEnd = (): void => {
    passage.stage = 'ended';
  };
  return new Observable((subscriber) =>
    values.pipe(finalize(onEnd)).subscribe({
      next: (value) => {
        // A hook that uses `firstValueFrom` leaves at this value, and never sees the end.
        passage.shortfall = findShortfall();
        subscriber.next(value);
        if (!subscriber.closed) passage.shortfall = 'cut-short';
      },
      error: (error: unknown) => {
        passage.shortfall = { error };
        subscriber.error(error);
      },
      complete: () => {
        passage.shortfall = findShortfall();
        subscriber.complete();
      },
    }),
  );
}
