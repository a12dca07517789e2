import { AsyncResource } from 'node:async_hooks';
import {
  type CallHandler,
  ClassSerializerInterceptor,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import { asyncScheduler, defer, Observable, type Subscriber, subscribeOn } from 'rxjs';
import type { AmbientCall } from '../../ambient-call.js';
import { WireError } from '../../errors/wire-error.js';
import { keepInterceptorWithin } from '../../nest/entrances/interceptors.js';
import type { Thrown } from '../../errors/thrown-error.js';
import type { ServerLog } from '../server-log.js';
import { AwaitWatch, type Wait } from './await-watch.js';
import { CUT_OFF, InterceptorRun } from './interceptor-run.js';
import type { Shortfall, Witness } from './shortfall.js';

/** What a chain belongs to. A keyed run is also among the interceptors, where `@Idempotent` stands. */
export interface ChainHost extends Partial<NestInterceptor> {
  readonly call: AmbientCall;
  readonly log: ServerLog;
  /** Whether work that an interceptor gives up must be followed to its end, as it must under a key. */
  readonly mustFinish: boolean;
  /** Whether the method has returned a stream, which is stopped when nobody waits for it. */
  readonly isStream: boolean;
  /** Whether the method may always run again, since a key table would stop the work from happening twice. */
  readonly mayRepeat: boolean;
  within<Result>(run: () => Result): Result;
  /** The error for an interceptor that tries again, when the earlier try may have taken effect. */
  unknownOutcome(): Error;
}

/** For a handler with no key, whose interceptors are only watched. What they give up is cut off, as in Nest. */
export function watchingHost(call: AmbientCall, log: ServerLog): ChainHost {
  return {
    call,
    log,
    mustFinish: false,
    isStream: false,
    mayRepeat: true,
    within: (run) => run(),
    unknownOutcome: () => new WireError(CUT_OFF),
  };
}

/** An interceptor's subscription to the rest of the pipeline. */
interface Listener {
  readonly run: InterceptorRun;
  readonly subscriber: Subscriber<unknown>;
  /** The async context in which the interceptor called `next.handle()`. As in Nest, the rest runs in it. */
  readonly scope: AsyncResource;
}

/**
 * Runs the interceptors of a keyed call or a confirmed event as Nest would, and sees what each of them does.
 *
 * An interceptor can give up on the rest of the pipeline, but cannot stop a method that is awaiting a
 * query. Take `retry(1)` around `timeout(1000)` around a method that needs 1.5 s. In Nest, the retry would
 * start the method a second time. Here the first run is kept when the timeout gives it up, and the retry
 * is joined to it. With no retry, its result is kept for the key.
 *
 * That result is withheld if an interceptor that saw the run given up has awaited anything, since it may
 * have rolled the work back. See `AwaitWatch`.
 */
export class InterceptorChain implements NestInterceptor, Witness {
  private readonly running = new Set<InterceptorRun>();
  /** By level: the latest run. */
  private readonly latest: InterceptorRun[] = [];
  /** By level: the run that has been given up, and has no new listener. */
  private givenUp: (InterceptorRun | undefined)[] = [];
  /** The levels whose interceptor has awaited something, on any attempt. */
  private readonly waits: Record<Wait, number[]> = { 'on-the-way-in': [], 'with-the-error': [] };
  /** Set by `replayLate`. */
  private late: { readonly run: InterceptorRun; wasAskedFor: boolean } | undefined;
  private onIdle: (() => void) | undefined;
  private context!: ExecutionContext;
  private method!: CallHandler;

  constructor(
    private readonly interceptors: readonly NestInterceptor[],
    private readonly host: ChainHost,
  ) {}

  /** The run that was given up. With a timeout inside a timeout there are two, and the inner has the work. */
  get givenUpRun(): InterceptorRun | undefined {
    return this.givenUp.findLast(Boolean);
  }

  /** Whether an interceptor around a run that was given up may have rolled its work back. */
  get mayHaveRolledBack(): boolean {
    return this.givenUp.some((run) => run && this.mayBeUndone(run, undefined));
  }

  /** Whether a run that was given up may be inside a transaction that was begun for it. */
  get mayHaveBegunTransaction(): boolean {
    const level = this.givenUpRun?.level ?? 0;
    return this.waits['on-the-way-in'].some((each) => each < level);
  }

  /** What came out of the interceptors or, if one outside `@Idempotent` swallowed it, out of that position. */
  get thrown(): Thrown | undefined {
    const hostLevel = this.interceptors.findIndex((each) => each === this.host);
    return this.latest[0]?.thrown ?? this.latest[hostLevel]?.thrown;
  }

  get shortfall(): Shortfall | undefined {
    return this.shortfallWithin(this.latest[0]);
  }

  /** Follows `run` inwards. Where an interceptor has retried, its last try counts. */
  shortfallWithin(run: InterceptorRun | undefined): Shortfall | undefined {
    if (!run) return 'skipped';
    if (run.thrown) return run.thrown;
    if (!run.hasFinished) return 'cut-short';
    const interceptor = this.interceptors.at(run.level);
    const isReplay = interceptor === this.host && !run.inner;
    return !interceptor || isReplay ? undefined : this.shortfallWithin(run.inner);
  }

  intercept(context: ExecutionContext, method: CallHandler): Observable<unknown> {
    this.context = context;
    this.method = method;
    return new Observable((subscriber) => {
      const root = this.newRun(0, undefined);
      root.values.subscribe({
        next: (value) => root.catchingFinalizers(() => subscriber.next(value)),
        error: (error: unknown) => root.catchingFinalizers(() => subscriber.error(error)),
        complete: () => root.catchingFinalizers(() => subscriber.complete()),
      });
      subscriber.add(() => root.cutOff());
      this.start(root);
    });
  }

  /** Resolves once every run has ended. */
  async idle(): Promise<void> {
    if (this.running.size === 0) return;
    await new Promise<void>((resolve) => {
      this.onIdle = resolve;
    });
  }

  /** Unsubscribes from the runs that were given up, and that nobody listens to. */
  cutOffGivenUp(): void {
    for (const run of this.givenUp) if (run && !run.hasListeners) run.cutOff();
  }

  /**
   * Passes what a given-up run ended with through the interceptors around it, since those may hide fields
   * of a result. `subscribeAgain` starts them anew, and they get that end in place of the work.
   *
   * It resolves to `'ignored'` if they answer without asking for it, as an open circuit breaker does, and
   * to `'given-up'` if one of them times out again.
   */
  async replayLate<Answer>(
    run: InterceptorRun,
    subscribeAgain: () => Promise<Answer>,
  ): Promise<Answer | 'ignored' | 'given-up'> {
    const late = { run, wasAskedFor: false };
    this.late = late;
    this.givenUp = [];
    const answer = await subscribeAgain();
    const isGivenUpAgain = this.givenUpRun !== undefined;
    this.cutOffGivenUp();
    if (isGivenUpAgain) return 'given-up';
    return late.wasAskedFor ? answer : 'ignored';
  }

  private newRun(level: number, parent: InterceptorRun | undefined): InterceptorRun {
    const interceptor = this.interceptors.at(level);
    // These two await, and hold no transaction. Nest 12's serializer awaits the import of class-transformer.
    const isHarmless =
      interceptor === this.host || interceptor instanceof ClassSerializerInterceptor;
    const onWait = (wait: Wait): void => {
      if (!this.waits[wait].includes(level)) this.waits[wait].push(level);
    };
    const awaits = interceptor && !isHarmless ? new AwaitWatch(onWait) : undefined;
    this.latest[level] = new InterceptorRun(level, parent, awaits, this.host.log);
    return this.latest[level];
  }

  private start(run: InterceptorRun): void {
    this.running.add(run);
    run.onEnd(() => {
      this.running.delete(run);
      if (this.running.size === 0) this.onIdle?.();
    });
    this.host.within(() => run.start(this.valuesOf(run)));
  }

  private valuesOf(run: InterceptorRun): Observable<unknown> {
    const { late } = this;
    if (late?.run.level === run.level) {
      late.wasAskedFor = true;
      // From a timer, so that an interceptor that retries each error cannot overflow the stack.
      return late.run.values.pipe(subscribeOn(asyncScheduler));
    }
    const interceptor = this.interceptors.at(run.level);
    if (!interceptor) return defer(() => this.method.handle());
    const handle = (): Observable<unknown> => {
      const scope = new AsyncResource('WireInterceptor');
      return new Observable((subscriber) => {
        run.awaits?.onSubscribe();
        this.goInwards({ run, subscriber, scope });
      });
    };
    const kept = keepInterceptorWithin(this.host.call, interceptor);
    return run.through(() => kept.intercept(this.context, { handle }));
  }

  /** Gives a listener the rest of the pipeline: a new run of it, or one that was given up earlier. */
  private goInwards(listener: Listener): void {
    const level = listener.run.level + 1;
    const earlier = this.earlierRunAt(level);
    if (!earlier) {
      this.givenUp[level] = undefined;
      const run = this.newRun(level, listener.run);
      this.listen(run, listener, 'new');
      listener.scope.runInAsyncScope(() => this.start(run));
    } else if (earlier.status === 'cut-off' || this.mayBeUndone(earlier, listener.run)) {
      this.waitForFailure(earlier, listener);
    } else {
      this.givenUp[level] = undefined;
      this.listen(earlier, listener, 'earlier');
    }
  }

  /** The run whose work must not be started a second time, if there is one. */
  private earlierRunAt(level: number): InterceptorRun | undefined {
    const { mustFinish, mayRepeat } = this.host;
    const givenUp = this.givenUp[level];
    if (!givenUp) {
      // An interceptor that times out by `Promise.race`, and then retries, is still subscribed to its first try.
      const latest = this.latest.at(level);
      return mustFinish && !mayRepeat && latest?.isPending ? latest : undefined;
    }
    if (givenUp.status === 'running') return givenUp;
    // Between two timeouts, a run may have ended with the inner one's error or fallback. The work is further in.
    const isAroundTheWork = givenUp !== this.givenUpRun;
    return givenUp.status === 'failed' || isAroundTheWork ? undefined : givenUp;
  }

  /**
   * Looks at the interceptors that saw a run given up. If `retrying` wants its result, those are the ones
   * up to the interceptor that retries. A transaction further out has seen no error, and is still open.
   *
   * The two tries share the runs from the retry outwards, so the walk ends where they meet:
   *
   * ```text
   * outer transaction ─ retry ─┬─ inner transaction ─ timeout ─ givenUp
   *                            └─ inner transaction ─ retrying
   * ```
   */
  private mayBeUndone(givenUp: InterceptorRun, retrying: InterceptorRun | undefined): boolean {
    const awaitingLevels = Object.values(this.waits).flat();
    let newer = retrying;
    for (let witness = givenUp.outer; witness; witness = witness.outer) {
      if (awaitingLevels.includes(witness.level)) return true;
      if (witness === newer) return false;
      newer = newer?.outer;
    }
    // The retry comes from a pre-request hook, whose awaits cannot be seen from here.
    return retrying !== undefined;
  }

  /** The earlier run's work may have been rolled back, or may not. So it starts again only if that run fails. */
  private waitForFailure(earlier: InterceptorRun, listener: Listener): void {
    const { subscriber, scope } = listener;
    const onEnd = (): void => {
      if (earlier.status !== 'failed' && !this.host.mayRepeat) {
        listener.run.awaits?.onSetback();
        return subscriber.error(this.host.unknownOutcome());
      }
      if (this.givenUp[earlier.level] === earlier) this.givenUp[earlier.level] = undefined;
      this.goInwards(listener);
    };
    const end = (): void => earlier.catchingFinalizers(() => scope.runInAsyncScope(onEnd));
    subscriber.add(earlier.values.subscribe({ error: end, complete: end }));
  }

  /** Passes what `run` gives on to a listener, and notices if the listener stops waiting for it. */
  private listen(run: InterceptorRun, listener: Listener, origin: 'new' | 'earlier'): void {
    const { run: parent, subscriber } = listener;
    let link: 'waiting' | 'answered' | 'given-up' = 'waiting';
    const giveUp = (): void => {
      if (link !== 'waiting' || !this.host.mustFinish) return;
      link = 'given-up';
      run.keepValues();
      this.givenUp[run.level] = run;
      if (parent.status === 'running') parent.awaits?.onSetback();
    };
    const passOn = (isError: boolean, notify: () => void): void => {
      if (link === 'waiting') link = 'answered';
      // A timeout further in may answer with a fallback value, on which a transaction can roll back too.
      const isSetback = isError || (this.givenUpRun?.level ?? -1) > run.level;
      if (isSetback && parent.status === 'running') parent.awaits?.onSetback();
      run.catchingFinalizers(notify);
    };
    const onError = (error: unknown): void => {
      // The error belongs to the attempt before, which the interceptor may have aborted. A retry is owed its own.
      const isOwedNewRun = origin === 'earlier' && link === 'waiting' && run.status === 'failed';
      if (!isOwedNewRun) return passOn(true, () => subscriber.error(error));
      link = 'answered';
      run.catchingFinalizers(() => this.goInwards(listener));
    };
    // An interceptor that races a Promise against a timer ends without unsubscribing.
    parent.onEnd(giveUp);
    run.addListener(parent);
    const subscription = run.values.subscribe({
      next: (value) => passOn(false, () => subscriber.next(value)),
      error: onError,
      complete: () => passOn(false, () => subscriber.complete()),
    });
    subscriber.add(() => {
      subscription.unsubscribe();
      giveUp();
      run.removeListener();
      const goesOn = link === 'given-up' && !this.host.isStream && parent.status !== 'cut-off';
      if (!run.hasListeners && !goesOn) run.cutOff();
    });
  }
}
