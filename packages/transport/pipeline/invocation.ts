import { catchError, isObservable, Observable, tap } from 'rxjs';
import { isThenable } from '../../core/index.js';
import { type AmbientCall, runWithin, subscribeWithin } from '../ambient-call.js';
import type { Thrown } from '../errors/thrown-error.js';
import type { Interceptors, Method } from '../nest/interceptor-hook.js';
import type { InterceptorChain } from './interceptors/interceptor-chain.js';
import type { Shortfall, Witness } from './interceptors/shortfall.js';
import type { Place } from './limits/place.js';
import type { RunScope } from './streams/input-claim.js';
import { streamIn } from './streams/pulled-stream.js';

/**
 * - `pending`: the interceptors have not called the method, and may never do so.
 * - `working`: the pipes or the method are running.
 * - `subscribed`: the method returned an Observable, which has not yet given a value or ended.
 * - `answered`: the method gave a value, or its Observable did, or completed.
 * - `failed`: a pipe, the method or its Observable threw.
 */
type State = 'pending' | 'working' | 'subscribed' | 'answered' | 'failed';

export interface InvocationListener {
  /** Makes an Observable of a result that is a stream of another kind. */
  adapt(result: unknown): unknown;
  /** Given if each interceptor is to be followed, even though the handler has no key. */
  chainFor?(interceptors: Interceptors): InterceptorChain;
  /** Given if the method's values are not to reach the interceptors as they come. */
  holdBack?(values: Observable<unknown>): Observable<unknown>;
  /** Gives a scope for the run that is starting, if its code has to be told from an earlier run's. */
  scopeForRun?(): RunScope | undefined;
  onMethodStart(): void;
  onMethodEnd(): void;
}

/** What `@MaxConcurrentCalls` adds to an invocation. `LimitedRun` implements it. */
export interface InvocationLimit {
  readonly place: Place;
  guard(method: Method): Method;
  run(invocation: Invocation, interceptors: Interceptors): Promise<unknown>;
}

/**
 * One handler's method, as seen from inside its interceptors. An event has one for each handler.
 *
 * From outside the interceptors, a timeout's error looks like the method's own. From here one can see
 * that the method is still working, so the caller is told that the outcome is unknown.
 */
export class Invocation {
  readonly method: Method;
  private state: State = 'pending';
  private hasReturnedObservable = false;
  private wasGivenUp = false;
  private isResultOpen = false;
  private latestError: Thrown | undefined;
  /** An interceptor that retries can have the method running more than once at a time. */
  private openRuns = 0;
  private witness: Witness | undefined;
  private runEnded: PromiseWithResolvers<void> | undefined;

  /** `isGuarded` if anything, such as a guard, may have changed `args` since they were decoded. */
  constructor(
    readonly args: unknown[],
    method: Method,
    readonly isGuarded: boolean,
    private readonly listener: InvocationListener,
    private readonly call: AmbientCall,
    readonly limit: InvocationLimit | undefined,
  ) {
    this.method = limit ? limit.guard(method) : method;
  }

  get isWorking(): boolean {
    return this.openRuns > 0;
  }

  /** Whether the method returned an Observable, or a stream that became one. Unsubscribing stops those. */
  get isStream(): boolean {
    return this.hasReturnedObservable;
  }

  /** What the method's latest run threw. */
  get thrown(): Thrown | undefined {
    return this.latestError;
  }

  /** Whether the interceptors, if they have ended, did so without the method's own result. */
  get isCutShort(): boolean {
    return this.isWorking || this.state === 'subscribed' || this.wasGivenUp;
  }

  /**
   * Whether the method's result holds work that has not been seen to end: an Observable that has not
   * completed or has given a Promise, or a generator that nobody reads.
   */
  get hasOpenResult(): boolean {
    return this.isResultOpen;
  }

  /** What the interceptors' answer hides, as of now. Most of that is known only where they are followed. */
  get shortfall(): Shortfall | undefined {
    return this.witness?.shortfall ?? (this.isResultOpen ? 'cut-short' : undefined);
  }

  followWith(witness: Witness): void {
    this.witness = witness;
  }

  /** Has Nest run the interceptors. Resolves to the Observable that Nest's filters are put on. */
  async runThrough(interceptors: Interceptors): Promise<unknown> {
    const chain = this.listener.chainFor?.(interceptors);
    if (chain) this.followWith(chain);
    const values = await interceptors.run(this.call, () => this.run(), chain && [chain]);
    if (!isObservable(values)) return values;
    // The method may have returned while an inner interceptor is still committing. Only a keyed call is
    // followed through each interceptor, so for the others a timeout is known by its error.
    return catchError((error: unknown) => {
      this.onInterceptorsEnded(!this.latestError && isTimeout(error));
      throw error;
    })(values);
  }

  /** Runs the pipes and the method. */
  run(method: Method = this.method): Promise<unknown> {
    this.state = 'working';
    this.latestError = undefined;
    this.openRuns++;
    this.listener.onMethodStart();
    const scope = this.listener.scopeForRun?.();
    return runWithin(this.call, scope ? inScope(scope, method) : method).then(
      (given) => {
        // A generator is read in the async context in which it is adapted.
        const adapt = (): unknown => this.listener.adapt(given);
        const value = runWithin(this.call, scope ? () => scope(adapt) : adapt);
        this.hasReturnedObservable = isObservable(value);
        this.isResultOpen = this.hasReturnedObservable || streamIn(value) !== undefined;
        this.endRun(this.hasReturnedObservable ? 'subscribed' : 'answered');
        if (!isObservable(value)) return value;
        const scoped = scope ? subscribeInScope(scope, value) : value;
        const values = this.watch(subscribeWithin(this.call, scoped));
        return this.listener.holdBack?.(values) ?? values;
      },
      (error: unknown) => {
        this.latestError = { error };
        this.endRun('failed');
        throw error;
      },
    );
  }

  /** `hasGivenUp` if one of them stopped waiting for what is inside it, as a timeout does. */
  onInterceptorsEnded(hasGivenUp: boolean): void {
    this.wasGivenUp = hasGivenUp;
  }

  /** Resolves once the method is no longer working. */
  async idle(): Promise<void> {
    while (this.isWorking) {
      this.runEnded ??= Promise.withResolvers();
      await this.runEnded.promise;
    }
  }

  private endRun(state: State): void {
    this.state = state;
    this.openRuns--;
    this.runEnded?.resolve();
    this.runEnded = undefined;
    this.listener.onMethodEnd();
  }

  private watch(values: Observable<unknown>): Observable<unknown> {
    let hasGivenPromise = false;
    const onValue = (value: unknown): void => {
      this.state = 'answered';
      hasGivenPromise ||= isThenable(value);
    };
    const onComplete = (): void => {
      this.state = 'answered';
      this.isResultOpen = hasGivenPromise;
    };
    const onError = (error: unknown): void => {
      this.state = 'failed';
      this.latestError = { error };
    };
    return values.pipe(tap({ next: onValue, complete: onComplete, error: onError }));
  }
}

function inScope(scope: RunScope, method: Method): Method {
  return () => scope(method);
}

function subscribeInScope(scope: RunScope, values: Observable<unknown>): Observable<unknown> {
  return new Observable((subscriber) => scope(() => values.subscribe(subscriber)));
}

/** RxJS's `TimeoutError`, or an error with the status 408 or 504 that an interceptor made of one. */
function isTimeout(thrown: unknown): boolean {
  const { name, status, statusCode, error } = (thrown ?? {}) as Record<string, unknown>;
  const statuses = [status, statusCode, (error as { statusCode?: unknown } | null)?.statusCode];
  return name === 'TimeoutError' || statuses.includes(408) || statuses.includes(504);
}
