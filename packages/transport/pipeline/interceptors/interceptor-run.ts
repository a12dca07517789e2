import {
  from,
  isObservable,
  Observable,
  ReplaySubject,
  Subject,
  Subscription,
  takeWhile,
} from 'rxjs';
import { type Failure, mayHaveRun } from '../../../protocol/index.js';
import { WireError } from '../../errors/wire-error.js';
import { catchingFinalizers } from '../streams/finalizers.js';
import type { Thrown } from '../../errors/thrown-error.js';
import type { ServerLog } from '../server-log.js';
import type { AwaitWatch } from './await-watch.js';

/** The most values that are kept for a later listener. A run that makes more with none is cut off. */
const MAX_KEPT_VALUES = 1000;

export const CUT_OFF: Failure = mayHaveRun(
  'UNAVAILABLE',
  'An earlier run was cut off before its outcome was known. Check whether it took effect.',
);

/** `cut-off` is the end of a run that was unsubscribed from, and so has no result. */
type State =
  | { readonly name: 'running' | 'completed' | 'cut-off' }
  | { readonly name: 'failed'; readonly error: unknown };

/**
 * One subscription to one interceptor, and so to all that is inside it. At the innermost level it stands
 * for the pipes and the method. Unlike a plain subscription, it can outlive its listener and get another.
 */
export class InterceptorRun {
  private state: State = { name: 'running' };
  private hasGivenValue = false;
  private isAtValue = false;
  private innerRun: InterceptorRun | undefined;
  private listeners = 0;
  private readonly endSteps: (() => void)[] = [];
  private readonly live = new Subject<unknown>();
  private readonly source = new Subscription();
  private kept: ReplaySubject<unknown> | undefined;
  private unheardValues = 0;

  /**
   * `level` is the interceptor's position, from 0 for the outermost. `parent` is the run of the interceptor
   * around it that has last listened to it. `awaits` is undefined where no transaction can be.
   */
  constructor(
    readonly level: number,
    private parent: InterceptorRun | undefined,
    readonly awaits: AwaitWatch | undefined,
    private readonly log: ServerLog,
  ) {}

  get status(): State['name'] {
    return this.state.name;
  }

  /** Whether it has given nothing yet, and has not ended. */
  get isPending(): boolean {
    return this.status === 'running' && !this.hasGivenValue;
  }

  get thrown(): Thrown | undefined {
    return this.state.name === 'failed' ? this.state : undefined;
  }

  get outer(): InterceptorRun | undefined {
    return this.parent;
  }

  /** The run that this one has last listened to. */
  get inner(): InterceptorRun | undefined {
    return this.innerRun;
  }

  /** Whether it has completed, or its listener has left on being given a value, as `firstValueFrom` does. */
  get hasFinished(): boolean {
    return this.status === 'completed' || this.isAtValue;
  }

  get hasListeners(): boolean {
    return this.listeners > 0;
  }

  get values(): Observable<unknown> {
    return this.kept ?? this.live;
  }

  start(values: Observable<unknown>): void {
    if (this.status !== 'running') return;
    // A source such as `range` gives its values before there is a subscription to end.
    const whileRunning = values.pipe(takeWhile(() => this.status === 'running'));
    const subscription = whileRunning.subscribe({
      next: (value) => this.catchingFinalizers(() => this.onValue(value)),
      error: (error: unknown) => {
        if (this.end({ name: 'failed', error })) this.live.error(error);
      },
      complete: () => {
        if (this.end({ name: 'completed' })) this.live.complete();
      },
    });
    this.catchingFinalizers(() => this.source.add(subscription));
  }

  /** Calls the interceptor on each subscription, and flattens a Promise that it returns, as Nest does. */
  through(
    intercept: () => Observable<unknown> | Promise<Observable<unknown>>,
  ): Observable<unknown> {
    return new Observable((subscriber) => {
      const result = this.atOnce(intercept);
      const subscribe = (values: Observable<unknown>): void => {
        if (!subscriber.closed) from(values).subscribe(subscriber);
      };
      if (isObservable(result)) return this.atOnce(() => subscribe(result));
      this.awaits?.onReturnedPromise();
      // An async function that has awaited nothing has its result ahead of the next microtask.
      let hasYielded = false;
      const onResult = (values: Observable<unknown>): void => {
        if (hasYielded) subscribe(values);
        else this.atOnce(() => subscribe(values));
      };
      const fail = (error: unknown): void => this.catchingFinalizers(() => subscriber.error(error));
      Promise.resolve(result).then(onResult, fail).catch(fail);
      void Promise.resolve().then(() => {
        hasYielded = true;
      });
    });
  }

  addListener(parent: InterceptorRun): void {
    this.parent = parent;
    parent.innerRun = this;
    this.listeners++;
  }

  removeListener(): void {
    this.listeners--;
  }

  /** Calls `step` as the run ends, before its listeners hear of that. */
  onEnd(step: () => void): void {
    if (this.status === 'running') this.endSteps.push(step);
    else step();
  }

  /** From now on what the run gives is kept for a later listener. */
  keepValues(): void {
    if (this.kept) return;
    this.kept = new ReplaySubject(MAX_KEPT_VALUES);
    this.live.subscribe(this.kept);
  }

  cutOff(): void {
    if (!this.end({ name: 'cut-off' })) return;
    this.catchingFinalizers(() => this.source.unsubscribe());
    if (this.live.observed) this.live.error(new WireError(CUT_OFF));
  }

  /** For a step that may end a subscription, and so run the app's `finalize` callbacks. */
  catchingFinalizers(step: () => void): void {
    catchingFinalizers(this.log, step);
  }

  private atOnce<Result>(step: () => Result): Result {
    return this.awaits ? this.awaits.atOnce(step) : step();
  }

  private onValue(value: unknown): void {
    this.hasGivenValue = true;
    if (!this.hasListeners && this.kept) this.unheardValues++;
    if (this.unheardValues > MAX_KEPT_VALUES) return this.cutOff();
    this.isAtValue = true;
    this.live.next(value);
    if (this.status === 'running') this.isAtValue = false;
  }

  private end(state: State): boolean {
    if (this.status !== 'running') return false;
    this.state = state;
    this.awaits?.onEnd();
    for (const step of this.endSteps.splice(0)) step();
    return true;
  }
}
