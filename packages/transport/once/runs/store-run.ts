import { type Observable, tap } from 'rxjs';
import { andThen, isThenable, type MaybePromise } from '../../../core/index.js';
import { type AnswerFrame, FrameType } from '../../../protocol/index.js';
import { WireError } from '../../errors/wire-error.js';
import type { Thrown } from '../../errors/thrown-error.js';
import { CALL_IS_OVER, type Decision } from '../claim-failures.js';
import type { CallKey } from '../keys/call-key.js';
import { fingerprintOf } from '../keys/fingerprint.js';
import type { Settlement } from '../lease.js';
import { hasNoAnswer } from '../replay.js';
import { hookWatchOf } from '../../pipeline/events/hook-watch.js';
import { failureOfShortfall, type Shortfall } from '../../pipeline/interceptors/shortfall.js';
import type { InterceptorRun } from '../../pipeline/interceptors/interceptor-run.js';
import { encodeVerdict } from '../verdict.js';
import { fateOf, type RunFacts } from './key-fate.js';
import { KeyLeases } from './key-leases.js';
import { KeyedRun } from './keyed-run.js';

/** How the interceptors ended. */
interface Ending {
  /** `torn-down` if the call was cancelled, and they were unsubscribed from. */
  readonly kind: 'result' | 'error' | 'torn-down';
  /** What the caller is being sent. Undefined for an event, and for an answer that is too large to keep. */
  readonly sent: AnswerFrame[] | undefined;
}

/**
 * A run under a key in the idempotency store. The store is not in one transaction with the work, so it
 * must be told what happened. This class gathers what is known, and `fateOf` decides.
 *
 * Mostly that is done as the call is answered. But if a timeout interceptor has answered while the method
 * is still charging a card, the key stays held, and is settled once the method has ended.
 */
export class StoreRun extends KeyedRun {
  readonly mayRepeat = false;
  private readonly leases = new KeyLeases(this.policy, this.call, this.record, this.place);
  /** An event's claim, if that is made from inside its interceptors. */
  private pendingClaim: Promise<unknown> | undefined;
  private isReleaseRequested = false;
  private ending: Ending | undefined;
  /** The write that settles an event's handler, which its call's last frame must not overtake. */
  private verdictWrite: MaybePromise<unknown>;
  /** Set while an event handler's key waits for what its hooks and filters make of its end. */
  private isVerdictDue = false;

  get mustFinish(): boolean {
    return this.leases.areOpen;
  }

  get isRecovery(): boolean {
    return this.leases.recoveredKey !== undefined;
  }

  /** A recovery goes on under the name that the abandoned run had. */
  override get key(): string | undefined {
    return this.leases.recoveredKey ?? super.key;
  }

  get isKnownToBeNew(): boolean {
    return this.leases.areOpen && !this.isRecovery;
  }

  /** Whether the call has been told to come back later, without having run. */
  get hasWaitedInVain(): boolean {
    return this.leases.hasWaitedInVain;
  }

  releaseOnFailure(): void {
    this.isReleaseRequested = true;
  }

  override run(): Promise<unknown> {
    // A pre-request hook is retrying an event's handler, whose key has been settled by the first try.
    return this.ending ? Promise.reject(this.unknownOutcome()) : super.run();
  }

  close(last: AnswerFrame, sent: AnswerFrame[] | undefined): MaybePromise<unknown> {
    const failure = last.type === FrameType.Error ? last.failure : undefined;
    const isTornDown = failure !== undefined && failure === this.call.cancellation;
    let kind: Ending['kind'] = failure ? 'error' : 'result';
    if (isTornDown) kind = 'torn-down';
    hookWatchOf(this.invocation.args)?.end('unseen');
    const written = this.ending ? this.verdictWrite : this.settle({ kind, sent });
    if (!this.isVerdictDue) return written;
    if (failure?.isThrown) return this.leases.write(encodeVerdict(failure));
    const shortfall = this.shortfall ?? this.call.work!.exception;
    return this.leases.write(isTornDown && !shortfall ? 'abandon' : this.verdictOn(shortfall));
  }

  withdraw(): void {
    this.leases.withdraw();
  }

  protected get needsChain(): boolean {
    // An event's handler is settled as it ends, and a pre-request hook can time out and retry.
    return hasNoAnswer(this.call) || this.call.route!.hasPreRequestHooks;
  }

  protected mayClaimEarly(key: CallKey): boolean {
    return !key.isShared && !this.policy.dependsOnInterceptors;
  }

  protected onKeyChanged(): void {
    this.policy.dependsOnInterceptors = true;
    this.policy.warnOnce(
      `The key or the scope of ${this.interceptors.handlerName} depends on an interceptor. So the interceptors outside @Idempotent also run for a replay, and repeat whatever they write. Set what the key needs in a guard.`,
    );
  }

  protected claim(key: CallKey | undefined): MaybePromise<Decision> {
    this.leases.drop();
    if (!key) return 'run';
    const decision = this.claimWithPlace(key, this.legacyFingerprint());
    if (!(decision instanceof Promise)) return decision;
    // A timeout may answer the call first. A shutdown must still find it, or its claim would abandon the key.
    if (this.chain || this.call.route!.hasPreRequestHooks)
      this.holdPermitFor(Promise.allSettled([decision]));
    if (this.chain) {
      // An event has been acknowledged, so it waits for its key even if a timeout interceptor does not.
      const pendingClaim = decision.then(() => undefined);
      if (this.call.work!.join?.(pendingClaim)) this.pendingClaim = pendingClaim;
    }
    return decision;
  }

  protected beforeMethod(): void {
    // The call timed out in a queue and freed its key, so a repeat may be running by now.
    if (this.stage === 'settled') throw new WireError(CALL_IS_OVER);
    // An interceptor is retrying, and what the earlier run said of its failure does not hold for this one.
    if (this.stage === 'entered') this.isReleaseRequested = false;
  }

  /** Fails loudly if the method has run and `beforeMethod` was not called, as a later Nest might cause. */
  protected override enter(): Promise<unknown> {
    return super.enter().then((result) => {
      if (this.stage !== 'confirmed') return result;
      this.markEntered();
      throw new Error(
        '@Idempotent cannot see this release of Nest enter a handler. Upgrade nestwire.',
      );
    });
  }

  protected follow(values: Observable<unknown>): Observable<unknown> {
    const onEnd = (kind: Ending['kind']): void => {
      this.invocation.onInterceptorsEnded(this.chain!.givenUpRun !== undefined);
      // If each of an event's handlers held its key until all had ended, two duplicates that had each won
      // one of the keys would wait for each other.
      if (!hasNoAnswer(this.call) || this.ending) return;
      this.verdictWrite = this.settle({ kind, sent: undefined });
      this.holdPermitFor(this.verdictWrite);
    };
    return values.pipe(tap({ error: () => onEnd('error'), complete: () => onEnd('result') }));
  }

  /** What an earlier release has stored for the same request, if that may differ. */
  private legacyFingerprint(): string | undefined {
    const { invocation, chain, policy } = this;
    const payload = invocation.args[0];
    try {
      // Release 0.3 gave the Promise of an async `decode` to the handler's `fingerprint`.
      if (isThenable(payload)) return policy.fingerprint(payload);
      // Release 0.1 took the fingerprint here, after guards and outer interceptors could change the payload.
      const mayDiffer = invocation.isGuarded || chain || policy.options.fingerprint;
      return mayDiffer ? fingerprintOf(payload) : undefined;
    } catch {
      // A guard may have put anything on the payload, such as an entity that refers to itself.
      return undefined;
    }
  }

  /**
   * Only a call that has won its key needs a place under `@MaxConcurrentCalls`. If it has to wait for one,
   * it frees the key meanwhile: a crash would leave it abandoned, and another provider may have room.
   */
  private claimWithPlace(key: CallKey, legacyFingerprint?: string): MaybePromise<Decision> {
    const { leases, place, call } = this;
    const claimed = leases.claim(key, legacyFingerprint);
    if (!place) return claimed;
    // An event keeps its order, though the store may answer a later one first, and one with no key does not ask.
    const hasReserved = call.kind === 'event' && claimed instanceof Promise && place.reserve();
    return andThen(claimed, (decision) => {
      if (decision !== 'run' && hasReserved) place.release();
      if (decision !== 'run' || place.tryTake()) return decision;
      if (!place.mayWait) return this.takePlace();
      const freed = Promise.resolve(leases.write('release'));
      return andThen(this.takePlace(), async (turn) => {
        if (turn !== 'run') return turn;
        await call.waitToStart(freed);
        leases.drop();
        return this.claimWithPlace(key, legacyFingerprint);
      });
    });
  }

  private settle(ending: Ending): MaybePromise<unknown> {
    if (this.ending || !this.leases.areOpen) return undefined;
    this.ending = ending;
    if (this.isWorkGoingOn()) {
      this.holdPermitFor(this.settleLate(ending));
      // The caller is sent its timeout now. Only duplicates wait for the work.
      return undefined;
    }
    const facts = this.factsAtAnswer(ending);
    this.markSettled();
    const fate = fateOf(facts);
    if (fate !== 'store') return this.write(fate, facts);
    return hasNoAnswer(this.call) ? this.writeVerdict(facts) : this.write(ending.sent, facts);
  }

  /**
   * A repeat is given the error as the filters leave it, and a pre-request hook may yet fail, as at COMMIT.
   * So those verdicts are written by `close`. But one of several handlers cannot wait for the others, and
   * nor is the call's error then its own, so it waits only for its own hooks.
   */
  private writeVerdict(facts: RunFacts): MaybePromise<unknown> {
    const { shortfall, call } = this;
    const { handler, hasPreRequestHooks } = call.route!;
    this.isVerdictDue = !handler.next && (shortfall !== undefined || hasPreRequestHooks);
    if (this.isVerdictDue) return undefined;
    const hooks = shortfall ? undefined : hookWatchOf(this.invocation.args);
    if (!hooks) return this.write(this.verdictOn(shortfall), facts);
    return hooks.ended.then((end) => {
      if (end === 'unseen') return this.write('abandon', facts);
      return this.write(this.verdictOn(end === 'completed' ? undefined : end), facts);
    });
  }

  /** There is none if an interceptor has stood in for the method, or nobody has seen the method's work end. */
  private verdictOn(shortfall: Shortfall | undefined): Buffer | undefined {
    if (shortfall === 'skipped') return undefined;
    if (shortfall) return encodeVerdict(failureOfShortfall(shortfall));
    return this.invocation.hasOpenResult ? undefined : encodeVerdict('succeeded');
  }

  private async settleLate(ending: Ending): Promise<unknown> {
    await this.pendingClaim;
    await this.finishGivenUpWork();
    const givenUp = this.chain?.givenUpRun;
    const facts = this.factsOfLateRun(givenUp);
    this.markSettled();
    const fate = fateOf(facts);
    if (fate !== 'store') return this.write(fate, facts);
    // With no run that was given up, the work would count as cut off, and its key would not be stored.
    return this.write(await this.lateAnswerOf(givenUp!, ending), facts);
  }

  private isWorkGoingOn(): boolean {
    const { chain } = this;
    const isGivenUp = chain?.givenUpRun !== undefined;
    if (this.stage === 'entered') return isGivenUp || this.invocation.isWorking;
    // A request that has timed out in a queue can be sent again. Nobody will send an event again, so it
    // keeps its turn, unless it would then run in a transaction that is over.
    return isGivenUp && hasNoAnswer(this.call) && !chain.mayHaveBegunTransaction;
  }

  private factsAtAnswer({ kind }: Ending): RunFacts {
    const { chain, stage } = this;
    const answer = kind === 'torn-down' ? 'torn-down' : 'in-time';
    if (stage === 'entered') return this.factsOfEntered(answer);
    // An interceptor inside `@Idempotent`, such as a cache, may have answered in the method's place.
    // A confirmed event does not take that for handled, so its repeat must be able to run.
    const mayBeStoodIn = stage === 'confirmed' && !this.call.isConfirmed;
    const isStoodIn = mayBeStoodIn && kind === 'result' && !chain?.givenUpRun;
    return { ...this.factsOf(undefined, answer), work: isStoodIn ? 'returned' : 'not-started' };
  }

  /** A confirmed event fails for what an interceptor has hidden, so its key's fate goes by that too. */
  private factsOfEntered(answer: RunFacts['answer']): RunFacts {
    const { call, chain, invocation } = this;
    const hidden = call.isConfirmed ? invocation.shortfall : undefined;
    const swallowed = typeof hidden === 'object' ? hidden : undefined;
    const facts = this.factsOf((chain ?? invocation).thrown ?? swallowed, answer);
    return hidden === 'cut-short' ? { ...facts, work: 'cut-off' } : facts;
  }

  private factsOfLateRun(run: InterceptorRun | undefined): RunFacts {
    // A pre-request hook has seen the timeout too, and whether it awaited a rollback cannot be seen.
    const mayBeUndone = this.call.route!.hasPreRequestHooks || this.chain?.mayHaveRolledBack;
    const facts = this.factsOf(run?.thrown, mayBeUndone ? 'maybe-undone' : 'late');
    if (this.stage !== 'entered') return { ...facts, work: 'not-started' };
    const hasEnded = run?.status === 'completed' || run?.status === 'failed';
    return hasEnded ? facts : { ...facts, work: 'cut-off' };
  }

  /** The facts of work that has been seen to end, with or without an error. */
  private factsOf(thrown: Thrown | undefined, answer: RunFacts['answer']): RunFacts {
    const { call, invocation, policy } = this;
    let caller: RunFacts['caller'] = call.cancellation ? 'left' : 'stayed';
    if (call.wasInterrupted) caller = 'interrupted';
    if (!thrown)
      return { work: this.isStream ? 'streamed' : 'returned', caller, onError: 'replay', answer };
    if (this.isReleaseRequested) return { work: 'failed', caller, onError: 'requested', answer };
    // The option `onError` is asked about the method's own error, where an interceptor has wrapped that.
    const onError = policy.choiceFor((invocation.thrown ?? thrown).error);
    return { work: 'failed', caller, onError, answer };
  }

  /** The answer that the caller would have been sent, had the interceptors waited for `run`. */
  private async lateAnswerOf(run: InterceptorRun, { kind, sent }: Ending): Promise<Settlement> {
    const { call } = this;
    if (hasNoAnswer(call)) return this.verdictOn(this.chain!.shortfallWithin(run));
    const subscribeAgain = (): Promise<AnswerFrame[] | undefined> =>
      call.work!.lateAnswer!().catch(() => undefined);
    const late = await this.chain!.replayLate(run, subscribeAgain);
    if (late === 'ignored') return 'abandon';
    // The work has run, so a timeout's error must not stand for it. A fallback that the caller was sent may.
    if (late === 'given-up') return kind === 'result' ? sent : undefined;
    return late;
  }

  private write(settlement: Settlement, { work }: RunFacts): MaybePromise<unknown> {
    const { record, leases } = this;
    const freesKeyOfRun = settlement === 'release' && work !== 'not-started';
    if (!freesKeyOfRun || !record.reliesOnKey) return leases.write(settlement);
    // A new call with this key may run, but a resend of this very call must be given what it was sent.
    const { kind, sent } = this.ending!;
    return record
      .recordForResends(kind === 'torn-down' ? 'abandon' : sent)
      .then(() => leases.write(settlement));
  }
}
