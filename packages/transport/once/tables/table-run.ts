import {
  finalize,
  firstValueFrom,
  isObservable,
  type Observable,
  retryWhen,
  switchMap,
  tap,
  timer,
} from 'rxjs';
import { backoffMs, type MaybePromise, type SqlQuery } from '../../../core/index.js';
import type { OnceOptions } from '../../pipeline/call-parts.js';
import type { Shortfall } from '../../pipeline/interceptors/shortfall.js';
import type { Decision } from '../claim-failures.js';
import { type CallKey, refusal } from '../keys/call-key.js';
import { KeyedRun } from '../runs/keyed-run.js';
import { KeyRowClaim } from './key-row-claim.js';
import { KeyTurn } from './key-turn.js';
import { CONTENTION_PAUSE, KeyWait } from './key-wait.js';

const MAX_RERUNS = 8;

/**
 * A run whose key is a row in the application's own transaction. The commit or the rollback decides what
 * becomes of the key, so there is no fate to decide here, and the run is never `settled`. This class makes
 * sure that the handler does call `context.once`.
 */
export class TableRun extends KeyedRun {
  readonly mayRepeat = true;
  protected readonly needsChain = true;
  private readonly wait = new KeyWait(this.call, this.policy.options.maxWaitMs);
  private readonly turn = new KeyTurn(this.record.owner.keyLines, this.wait);
  private readonly row = new KeyRowClaim(
    this.policy,
    this.call,
    this.record,
    this.place,
    this.turn,
  );
  /** It stays `not-started` for a call that is being shed, whose key is only looked up. */
  private interceptorState: 'not-started' | 'running' | 'ended' = 'not-started';

  get mustFinish(): boolean {
    return this.callKey !== undefined;
  }

  get isKnownToBeNew(): boolean {
    // Only the handler's own transaction can look in the table.
    return false;
  }

  /** An interceptor that calls `once` around the method does not call the method for a key that is committed. */
  override get shortfall(): Shortfall | undefined {
    const shortfall = super.shortfall;
    return shortfall === 'skipped' && this.row.hasFoundResult ? undefined : shortfall;
  }

  override run(): Promise<unknown> {
    this.interceptorState = 'running';
    return super.run();
  }

  async once<Result>(
    query: SqlQuery,
    work: () => Result | PromiseLike<Result>,
    options?: OnceOptions<Result>,
  ): Promise<Result> {
    // An interceptor outside the decorator may call this too, before the key has been confirmed.
    const isConfirmed = this.stage === 'confirmed' || this.stage === 'entered';
    const key = isConfirmed ? this.callKey : this.requireKey();
    return key ? this.row.once(key, query, work, options) : work();
  }

  close(): void {
    if (this.chain?.givenUpRun) this.holdPermitFor(this.finishGivenUpWork());
  }

  withdraw(): void {}

  protected claim(key: CallKey | undefined): MaybePromise<Decision> {
    this.row.requireSameKey(key?.digest);
    // If an outer interceptor has called `once`, this call has the row that the head of the line waits for.
    if (this.turn.hasReachedOnce || this.interceptorState === 'not-started') return 'run';
    return this.turn.take(key?.digest);
  }

  protected mayClaimEarly(): boolean {
    return true;
  }

  protected onKeyChanged(): void {}

  protected beforeMethod(): void {
    this.row.onMethodEntered();
  }

  /** The check comes before the interceptors see the result, so that a transaction of theirs is rolled back. */
  protected override async enter(): Promise<unknown> {
    const result = await super.enter().finally(() => this.endTurnIfIdle());
    const check = (): void => {
      if (this.callKey) this.row.requireUsed();
    };
    if (isObservable(result)) return result.pipe(tap({ complete: check }));
    check();
    return result;
  }

  protected follow(values: Observable<unknown>): Observable<unknown> {
    const onEnd = (): void => {
      this.interceptorState = 'ended';
      this.endTurnIfIdle();
    };
    return this.withReruns(values).pipe(finalize(onEnd));
  }

  /**
   * For a handler that has ended without a claim. If each of an event's handlers kept its turn until all had
   * ended, two duplicates that each had one of the turns would wait for each other.
   */
  private endTurnIfIdle(): void {
    if (this.interceptorState === 'ended' && !this.invocation.isWorking) this.turn.end();
  }

  /**
   * Above READ COMMITTED, a duplicate cannot see the row that it has waited for, and the database fails
   * its transaction. Its work has not run, so it starts again, with a transaction that can see the row.
   */
  private withReruns(values: Observable<unknown>): Observable<unknown> {
    let hasGivenValue = false;
    const onValue = (): void => {
      hasGivenValue = true;
    };
    const pauseOrThrow = (error: unknown, reruns: number): Promise<void> => {
      const { wait } = this;
      const hasMetContention = this.row.onAttemptFailed();
      this.invocation.onInterceptorsEnded(this.chain!.givenUpRun !== undefined);
      // A busy SQLite must not cost a plain event, which nobody would send again.
      const hasTriesLeft = reruns < MAX_RERUNS || wait.isLimited || !wait.mayBeRefused;
      const mayRerun = hasTriesLeft && !hasGivenValue && !this.call.cancellation;
      if (!hasMetContention || !mayRerun) throw error;
      return this.pause(backoffMs(CONTENTION_PAUSE, reruns + 1));
    };
    // With `catchError`, each rerun would be nested in the last, and some minutes of them overflow the stack.
    // oxlint-disable-next-line typescript/no-deprecated -- the `retry` of RxJS 7.2 cannot pause
    return values.pipe(tap(onValue), retryWhen(switchMap(pauseOrThrow)));
  }

  /** The work has not run, so a shutdown may hand an event back meanwhile. It must then not run here. */
  private async pause(pauseMs: number): Promise<void> {
    const { call, wait } = this;
    await call.waitToStart(firstValueFrom(timer(pauseMs)));
    if (wait.departure) throw refusal(call, wait.departure);
  }
}
