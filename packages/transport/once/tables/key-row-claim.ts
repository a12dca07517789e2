import { isKeyTableError, type KeyRow, type RowClaim, type SqlQuery } from '../../../core/index.js';
import { hasRun, quote } from '../../../protocol/index.js';
import { WireError } from '../../errors/wire-error.js';
import type { OnceOptions } from '../../pipeline/call-parts.js';
import type { Place } from '../../pipeline/limits/place.js';
import type { ServerCall } from '../../pipeline/server-call.js';
import { CLAIM_FAILURES } from '../claim-failures.js';
import { type CallKey, refusal } from '../keys/call-key.js';
import type { KeyPolicy } from '../keys/key-policy.js';
import type { LeaseHolder } from '../lease.js';
import { publishReplay } from '../replay.js';
import { claimKey, type KeyClaim, newRowClaim } from './claim-key.js';
import type { KeyTurn } from './key-turn.js';
import { decodeResult, encodeResult } from './stored-result.js';

const NOT_CALLED =
  'The handler has a keyTable, but succeeded without calling context.once(), so nothing protected its key. Do its work inside context.once().';
const CALLED_TWICE =
  'context.once() was called a second time, but a key has one result. Do all of the work in one call of it.';
const KEY_CHANGED =
  'An interceptor changed the key or its scope after context.once() had used it. Set what the key needs in a guard.';
const HOLDS_REPLY = hasRun(
  'DATA_LOSS',
  'The call has already run, in a transactional handler, whose stored reply context.once() cannot use. Look the result up another way.',
);

/**
 * A repeat may hold a lock, taken before `once`, that the first run's work needs. Its short waits could hide
 * that deadlock from the database, so one in this many is a longer one.
 */
const TRIES_PER_DEADLOCK_CHECK = 8;

/**
 * What the present run of the method has done about its key.
 *
 * - `unused`: it has not called `once`.
 * - `used`: it has, or it runs inside an interceptor's call of `once`.
 * - `contended`: the database refused its insert, since another transaction had committed the key unseen.
 */
type RowState = 'unused' | 'used' | 'contended';

/** What `context.once` does for one call: it inserts the key's rows, runs the work, and stores the result. */
export class KeyRowClaim {
  /** Whether `once` has been given the result of a run that has committed. */
  hasFoundResult = false;
  private state: RowState = 'unused';
  private usedKey: string | undefined;
  /** Whether the present run of the method has inserted the row of `ownOwner`. */
  private hasInserted = false;
  private hasMetContention = false;
  /** The owner of the row that this call has inserted. An interceptor that retries can meet that row again. */
  private ownOwner: string | undefined;
  private openWorks = 0;

  constructor(
    private readonly policy: KeyPolicy,
    private readonly call: ServerCall,
    private readonly record: LeaseHolder,
    private readonly place: Place | undefined,
    private readonly turn: KeyTurn,
  ) {}

  async once<Result>(
    key: CallKey,
    query: SqlQuery,
    work: () => Result | PromiseLike<Result>,
    options: OnceOptions<Result> | undefined,
  ): Promise<Result> {
    const { policy, record } = this;
    this.usedKey = key.digest;
    this.turn.onReachedOnce(key.digest);
    this.state = 'used';
    const claim = newRowClaim(key, policy, record, 'result');
    // A call that was sent away from the line gets here through an outer interceptor, or as a handler that was passed.
    if (this.turn.refusal) throw refusal(this.call, this.turn.refusal);
    const decided = await this.reportingMisuse(this.claimInTurn(query, key, claim));
    record.onChecked();
    if (decided.state === 'found') return decodeResult(this.resultOf(decided.row, claim), options);
    const inserted = decided.claims;
    // Only now is it known that the call is no replay, and so needs a place under `@MaxConcurrentCalls`.
    if (this.place && !this.place.tryTake()) await this.refuse(this.place, query, inserted);
    this.ownOwner = claim.owner;
    this.hasInserted = true;
    const result = await this.runWork(work);
    const bytes = await this.reportingMisuse(encodeResult(result, options));
    for (const each of inserted)
      await this.reportingMisuse(policy.options.keyTable!.complete(query, each, bytes));
    return result;
  }

  onMethodEntered(): void {
    this.hasInserted = false;
    this.state = this.openWorks > 0 ? 'used' : 'unused';
  }

  /** An error has come out of the interceptors. Returns whether it was contention for the key's row. */
  onAttemptFailed(): boolean {
    const wasContended = this.state === 'contended';
    if (wasContended) this.state = 'used';
    // Even if `once` found a stored result, the caller is now to be sent an error of this run's own.
    this.record.setReplayed(this, false);
    return wasContended;
  }

  requireUsed(): void {
    if (this.state === 'unused') throw this.misuse(NOT_CALLED);
  }

  requireSameKey(key: string | undefined): void {
    if (this.usedKey !== undefined && this.usedKey !== key) throw this.misuse(KEY_CHANGED);
  }

  /** The rows are deleted, since a handler may catch the error and commit, which would leave the key abandoned. */
  private async refuse(
    place: Place,
    query: SqlQuery,
    inserted: readonly RowClaim[],
  ): Promise<never> {
    const { policy } = this;
    policy.warnOnce(
      `${String(policy.methodKey)} has a keyTable, so @MaxConcurrentCalls limits only the work inside context.once(). What the handler does before that also runs for the calls that are refused, so keep slow work inside.`,
    );
    for (const each of inserted) await policy.options.keyTable!.withdraw(query, each);
    throw refusal(this.call, place.refuse());
  }

  private async runWork<Result>(work: () => Result | PromiseLike<Result>): Promise<Result> {
    this.openWorks++;
    try {
      return await work();
    } finally {
      this.openWorks--;
    }
  }

  /** Claims again and again while the key is held, for as long as the call is to wait. */
  private async claimInTurn(
    query: SqlQuery,
    key: CallKey,
    own: RowClaim,
  ): Promise<Exclude<KeyClaim, { state: 'held' }>> {
    const rows = this.policy.options.keyTable!;
    const { wait } = this.turn;
    wait.start();
    try {
      await rows.beginOnce(query);
      for (let tries = 1; ; tries++) {
        const mayDeadlock = tries % TRIES_PER_DEADLOCK_CHECK === 0 && wait.remainingMs > 1000;
        const claimed = await claimKey(rows, query, key, { ...own, mayDeadlock });
        if (claimed.state !== 'held') return claimed;
        // The app's own `lock_timeout` would have ended one long wait, so it ends these short ones too.
        if (tries === 1) wait.fallBackOn(await rows.sessionWaitMs(query));
        if (wait.failure) throw refusal(this.call, wait.failure);
      }
    } catch (error) {
      if (rows.isContention(error)) this.onContention();
      throw error;
    } finally {
      // After contention the handler is run again, and that run is still in its turn.
      if (this.state !== 'contended') this.turn.end();
    }
  }

  private onContention(): void {
    const { failure } = this.turn.wait;
    // The first time, it may mean that the key has been committed. After that it is how SQLite says to wait.
    if (this.hasMetContention && failure) throw refusal(this.call, failure);
    this.hasMetContention = true;
    this.state = 'contended';
  }

  private resultOf({ fingerprint, owner, content, result }: KeyRow, claim: RowClaim): Buffer {
    const { call } = this;
    const { pattern } = call.request;
    // After a rollback our row is gone, so a loop that retries its transaction does not meet it again.
    if (this.hasInserted && owner === this.ownOwner) throw this.misuse(CALLED_TWICE);
    if (fingerprint !== claim.fingerprint)
      throw new WireError({ ...CLAIM_FAILURES.conflict, outcome: 'ran', pattern });
    if (content === 'reply') throw new WireError({ ...HOLDS_REPLY, pattern });
    // The work failed, and the app committed its transaction all the same.
    if (!result) throw refusal(call, CLAIM_FAILURES.abandoned);
    const isReplay = owner !== this.ownOwner;
    this.hasFoundResult = isReplay;
    this.record.setReplayed(this, isReplay);
    if (isReplay) publishReplay(call, 'idempotency-key');
    return result;
  }

  private reportingMisuse<Result>(step: Promise<Result>): Promise<Result> {
    return step.catch((error: unknown) => {
      throw isKeyTableError(error) ? this.misuse(error.message) : error;
    });
  }

  private misuse(message: string): WireError {
    const { pattern } = this.call.request;
    this.record.owner.log.warn('key-table', `${quote(pattern)} failed. ${message}`);
    return new WireError({ code: 'INTERNAL', outcome: 'ran', message, pattern });
  }
}
