import { AsyncLocalStorage } from 'node:async_hooks';
import type { CallHandler, NestInterceptor } from '@nestjs/common';
import type { Observable } from 'rxjs';
import { andThen, type MaybePromise, processWide, settleWithin } from '../../../core/index.js';
import type { AnswerFrame, Failure } from '../../../protocol/index.js';
import { IDEMPOTENCY_KEY } from '../../idempotency-key.js';
import type { Interceptors } from '../../nest/interceptor-hook.js';
import type { KeyedHandler } from '../../pipeline/call-parts.js';
import { LINGER_MS } from '../../pipeline/handler-run.js';
import type { Shortfall, Witness } from '../../pipeline/interceptors/shortfall.js';
import type { Invocation } from '../../pipeline/invocation.js';
import type { Place } from '../../pipeline/limits/place.js';
import type { ServerCall } from '../../pipeline/server-call.js';
import type { ServerLog } from '../../pipeline/server-log.js';
import { CALL_IS_OVER, CLAIM_FAILURES, type Decision, isRefusal } from '../claim-failures.js';
import { type CallKey, keyOf, refusal } from '../keys/call-key.js';
import { type KeyPolicy, policyOf } from '../keys/key-policy.js';
import { warnIfShared } from '../keys/shared-key.js';
import type { LeaseHolder } from '../lease.js';
import { valuesOf } from '../replay.js';
import { type ChainHost, InterceptorChain } from '../../pipeline/interceptors/interceptor-chain.js';

/** What came of claiming the key ahead of the interceptors. `'deferred'` if that could not be done. */
export type EarlyDecision = Decision | 'deferred';

/**
 * How far a keyed run has come. It moves down this list, and may skip steps. The one way back is a
 * refusal, after which an interceptor or a hook that retries gets a new decision.
 *
 * - `new`: the guards have passed, and the key has not been read.
 * - `unconfirmed`: the call is in the interceptors outside `@Idempotent`, which may yet change the key.
 *   `early` says whether the key has been won, refused, or left for later.
 * - `confirming`: the call has reached `@Idempotent`, and is waiting for the store, or has a stored answer.
 * - `confirmed`: the call has the right to run, and is in the inner interceptors or the pipes.
 * - `entered`: the method has been entered, so the work may have taken effect.
 * - `settled`: the key's fate has been decided, so the method may not be entered any more. `decision` is
 *   for an interceptor that comes to `@Idempotent` after that.
 */
type RunState =
  | { readonly name: 'new' | 'confirmed' | 'entered' }
  | { readonly name: 'unconfirmed'; readonly early: MaybePromise<EarlyDecision> }
  | { readonly name: 'confirming' | 'settled'; readonly decision: MaybePromise<Decision> };

/** What the running code belongs to. `onEnter` is set while the pipes run, ahead of the method. */
interface Scope {
  readonly run: KeyedRun;
  onEnter?: () => void;
}

const scopes = processWide('keyed-run', () => new AsyncLocalStorage<Scope>());

export function currentRun(): KeyedRun | undefined {
  return scopes.getStore()?.run;
}

/** Nest is entering some `@Idempotent` method. The async context says for which call. */
function noteEntry(): void {
  scopes.getStore()?.onEnter?.();
}

/**
 * One call's way through one `@Idempotent` handler, from its guards on. `StoreRun` and `TableRun` add what
 * depends on where the key is kept.
 *
 * Take a handler with a transaction interceptor outside `@Idempotent`. The key is claimed before that
 * interceptor runs, so a duplicate waits with no transaction open, and a replay repeats none of its writes.
 * But an outer interceptor may also set the user, and so change whose key it is. So the key is read again
 * at the decorator's own position, where this class stands in as an interceptor.
 */
export abstract class KeyedRun implements KeyedHandler, ChainHost, Witness {
  abstract readonly mustFinish: boolean;
  abstract readonly mayRepeat: boolean;
  /** As it was last read. Undefined if the call has none, or it could not be read yet. */
  protected callKey: CallKey | undefined;
  /** Undefined until the interceptors start, and for a handler that has no other and does not `needsChain`. */
  protected chain: InterceptorChain | undefined;
  private state: RunState = { name: 'new' };

  constructor(
    protected readonly policy: KeyPolicy,
    readonly invocation: Invocation,
    readonly interceptors: Interceptors,
    readonly call: ServerCall,
    protected readonly record: LeaseHolder,
  ) {}

  get key(): string | undefined {
    return this.callKey?.digest;
  }

  get log(): ServerLog {
    return this.record.owner.log;
  }

  get isStream(): boolean {
    return this.invocation.isStream;
  }

  get shortfall(): Shortfall | undefined {
    return this.chain?.shortfall;
  }

  /** Whether it is certain, once the key has been claimed, that no earlier call with it has run. */
  abstract get isKnownToBeNew(): boolean;

  /**
   * The first step of `run`. It replays a stored answer, and starts none of the app's interceptors. If none is
   * outside `@Idempotent`, nothing can change the key, so this confirms it too.
   */
  claimAhead(): MaybePromise<EarlyDecision> {
    const { state } = this;
    if (state.name === 'unconfirmed') return state.early;
    if (state.name !== 'new' || this.isOutermost) return this.confirm();
    const early = this.claimBeforeInterceptors();
    this.state = { name: 'unconfirmed', early };
    return early;
  }

  /** Runs the handler, unless the key has an answer. Resolves to what Nest's filters are put on. */
  async run(): Promise<unknown> {
    const claimed = this.claimAhead();
    const early = claimed instanceof Promise ? await claimed : claimed;
    if (early === 'answered') return undefined;
    // The Promise is replaced by its value, so that `confirm` need not wait for it again.
    if (this.stage === 'unconfirmed') this.state = { name: 'unconfirmed', early };
    // Where there are outer interceptors, the refusal is thrown inside them, so that they see it.
    if (this.isOutermost && isRefusal(early)) throw this.refuse(early);
    if (!isRefusal(early) && this.needsPlaceFirst) {
      const turn = this.takePlace();
      if ((turn instanceof Promise ? await turn : turn) !== 'run') return undefined;
    }
    const { interceptors } = this;
    if (interceptors.list.length === 1 && !this.needsChain) return this.enter();
    const list = interceptors.list.map((each): NestInterceptor => (policyOf(each) ? this : each));
    this.chain ??= new InterceptorChain(list, this);
    this.invocation.followWith(this);
    const values = await interceptors.run(this.call, () => this.enter(), [this.chain]);
    return this.follow(values as Observable<unknown>);
  }

  /** At the decorator's position. */
  intercept(_context: unknown, next: CallHandler): MaybePromise<Observable<unknown>> {
    const { call, record } = this;
    return andThen(this.confirm(), (decision) => {
      if (decision === 'run') return next.handle();
      if (decision !== 'answered') throw this.refuse(decision);
      return valuesOf(call, record.givenAnswer, record.owner.config.codecs);
    });
  }

  within<Result>(run: () => Result): Result {
    return currentRun() === this ? run() : scopes.run({ run: this }, run);
  }

  unknownOutcome(): Error {
    return refusal(this.call, CLAIM_FAILURES.abandoned);
  }

  /** The call has its answer. `answer` is all of it, unless that is too large to keep. */
  abstract close(last: AnswerFrame, answer: AnswerFrame[] | undefined): MaybePromise<unknown>;
  /** Takes back the claims that are still on their way to the store. */
  abstract withdraw(): void;
  /** Whether the handler's end must be watched even though it has no other interceptor. */
  protected abstract readonly needsChain: boolean;
  /** Takes the key, and gives up one that was taken before. */
  protected abstract claim(key: CallKey | undefined): MaybePromise<Decision>;
  /** Whether this key can be taken before the outer interceptors have had their say. */
  protected abstract mayClaimEarly(key: CallKey): boolean;
  /** The key could not be read ahead of the interceptors, or they have changed it. */
  protected abstract onKeyChanged(): void;
  /** Nest is entering the method, and `stage` does not say so yet. This may throw to keep it out. */
  protected abstract beforeMethod(): void;
  /** Watches what comes out of the interceptors. */
  protected abstract follow(values: Observable<unknown>): Observable<unknown>;

  protected get stage(): RunState['name'] {
    return this.state.name;
  }

  /** Undefined if the handler has no `@MaxConcurrentCalls`. */
  protected get place(): Place | undefined {
    return this.invocation.limit?.place;
  }

  /** Without a place, the call has been ended. Interceptors that have started are still owed an error. */
  protected takePlace(): MaybePromise<Decision> {
    return andThen(this.place?.take(), (failure): Decision => {
      if (!failure) return 'run';
      return this.chain ? failure : 'answered';
    });
  }

  protected markEntered(): void {
    this.state = { name: 'entered' };
  }

  protected markSettled(): void {
    const { state } = this;
    const hasNotArrived = state.name === 'new' || state.name === 'unconfirmed';
    const decision = hasNotArrived ? CALL_IS_OVER : this.decisionSoFar();
    this.state = { name: 'settled', decision };
  }

  private readKey(): CallKey | undefined {
    const { call, invocation, interceptors, policy, record } = this;
    const key = keyOf(call, invocation.args, interceptors, policy, record.owner);
    if (key) call.keepForDuplicates();
    return key;
  }

  /** As `readKey`, where a failure ends the call: no interceptor is left that could set the user. */
  protected requireKey(): CallKey | undefined {
    try {
      return this.readKey();
    } catch (error) {
      this.call.work?.onKeyUnreadable();
      throw error;
    }
  }

  /** Runs the pipes and the method. */
  protected enter(): Promise<unknown> {
    const { invocation, chain } = this;
    const scope: Scope = {
      run: this,
      onEnter: () => {
        // Once only, since the method may call another handler's method directly.
        scope.onEnter = undefined;
        this.beforeMethod();
        this.markEntered();
      },
    };
    this.interceptors.watchEntries(noteEntry);
    const result = invocation.run(() => scopes.run(scope, invocation.method));
    if (!chain) return result;
    return result.then((value) => {
      // A timeout answered while the method was awaiting, and it has now returned a stream that nobody reads.
      if (this.isStream) chain.cutOffGivenUp();
      return value;
    });
  }

  /** Resolves when the method, and the interceptors that were given up, have ended or have had long enough to. */
  protected async finishGivenUpWork(): Promise<void> {
    const { chain, invocation } = this;
    do {
      await invocation.idle();
      if (chain) await settleWithin(chain.idle(), LINGER_MS);
    } while (invocation.isWorking);
    chain?.cutOffGivenUp();
  }

  protected holdPermitFor(work: MaybePromise<unknown>): undefined {
    if (!(work instanceof Promise)) return;
    this.call.beginTask();
    void work.finally(() => this.call.endTask());
  }

  private get isOutermost(): boolean {
    return policyOf(this.interceptors.list[0]) !== undefined;
  }

  /**
   * Whether the place is taken ahead of the interceptors even if the key has not been looked up. A call with
   * no key cannot be a replay. One that waits in line must not do so inside a transaction.
   */
  private get needsPlaceFirst(): boolean {
    const { place, policy, call } = this;
    if (!place) return false;
    return place.mayWait || (!policy.options.key && call.getHeader(IDEMPOTENCY_KEY) === undefined);
  }

  private claimBeforeInterceptors(): MaybePromise<EarlyDecision> {
    let key: CallKey | undefined;
    try {
      key = this.readKey();
    } catch {
      // An interceptor may yet set the user that `scope` reads. If not, this throws again in `confirm`.
      if (this.policy.options.keyTable) return 'deferred';
    }
    if (key && this.mayClaimEarly(key)) {
      this.callKey = key;
      return this.claim(key);
    }
    // The key must wait, but a resend can be known by its call id, and must not run the interceptors again.
    return andThen(this.record.claimRetry(), (made) => (made === 'run' ? 'deferred' : made));
  }

  /** Decides at the decorator's position. An interceptor that retries is given the same decision again. */
  private confirm(): MaybePromise<Decision> {
    const { state } = this;
    if (state.name !== 'new' && state.name !== 'unconfirmed') return this.decisionSoFar();
    const early = state.name === 'unconfirmed' ? state.early : undefined;
    const decision = andThen(early, (made) => this.claimAtDecorator(made));
    this.state = { name: 'confirming', decision };
    return andThen(decision, (made) => {
      if (made === 'run' && this.stage === 'confirming') this.state = { name: 'confirmed' };
      return made;
    });
  }

  /** For a run that has been to the decorator's position. */
  private decisionSoFar(): MaybePromise<Decision> {
    return 'decision' in this.state ? this.state.decision : 'run';
  }

  /**
   * Reads the key again, now that the outer interceptors have had their say.
   *
   * | `early`               | The key is  | Then                                                     |
   * | --------------------- | ----------- | -------------------------------------------------------- |
   * | undefined             |             | There are no outer interceptors. It is claimed           |
   * | A decision            | The same    | That decision stands, except for a conflict              |
   * | A decision            | Another     | The app is warned, and the new key is claimed instead    |
   * | `'deferred'`          |             | It is claimed. If only now it has an owner, that warns   |
   */
  private claimAtDecorator(early: EarlyDecision | undefined): MaybePromise<Decision> {
    const { policy, record, callKey: earlyKey } = this;
    const key = this.requireKey();
    this.callKey = key;
    if (key) warnIfShared(key, policy, this.interceptors);
    const isSameKey = key?.digest === earlyKey?.digest;
    // Release 0.1 compared the payload as the interceptors left it, so a conflict is tried again with that.
    const isDecided =
      early !== undefined && early !== 'deferred' && early !== CLAIM_FAILURES.conflict;
    if (isSameKey && isDecided) return early;
    // A shared key is always deferred, in case an interceptor sets the user. If none has, nothing has changed.
    const isStillShared = !earlyKey && key?.isShared;
    if (early !== undefined && !isSameKey && !isStillShared) this.onKeyChanged();
    return andThen(this.claim(key), (decision) => {
      if (key || decision !== 'run') return decision;
      // With no key, only the call id can tell a resend. If its first attempt died, nothing can recover it.
      return andThen(record.claimRetry(), (made) => {
        if (record.isRecovering) return CLAIM_FAILURES.abandoned;
        return made === 'run' ? this.takePlace() : made;
      });
    });
  }

  private refuse(failure: Failure): Error {
    if (this.stage === 'confirming')
      this.state = this.isOutermost ? { name: 'new' } : { name: 'unconfirmed', early: 'deferred' };
    return refusal(this.call, failure);
  }
}
