import { isObservable, type Observable, retry, tap, throwError, timer } from 'rxjs';
import {
  type Backoff,
  backoffMs,
  channels,
  type KeyRow,
  KeyTableError,
  type RowClaim,
  type SqlQuery,
} from '../../../core/index.js';
import { quote } from '../../../protocol/index.js';
import { WireError } from '../../errors/wire-error.js';
import type { OnceOptions } from '../../pipeline/call-parts.js';
import { CLAIM_FAILURES, type Decision } from '../claim-failures.js';
import type { CallKey } from './call-key.js';
import { KeyedRun } from './keyed-run.js';
import { decodeResult, encodeResult } from './stored-result.js';

const MAX_RERUNS = 8;
const RERUN: Backoff = { firstMs: 4, maxMs: 200 };

const NOT_CALLED =
  'The handler has a keyTable, but succeeded without calling context.once(), so nothing protected its key. Do its work inside context.once().';
const CALLED_TWICE =
  'context.once() was called a second time, but a key has one result. Do all of the work in one call of it.';
const KEY_CHANGED =
  'An interceptor changed the key or its scope after context.once() had used it. Set what the key needs in a guard.';

/** A run whose key is a row in the application's own transaction, so that nothing is left to guess. */
export class TableRun extends KeyedRun {
  readonly mayRepeat = true;
  protected readonly isPlain = false;
  protected readonly isKnownToBeNew = false;
  /** The key that `once` has been called under. */
  private usedKey: string | undefined;
  /** Who inserted the row that this run of the method has last seen. */
  private seenOwner: string | undefined;
  /** Of the row that this call has inserted. An interceptor that retries can meet it again. */
  private ownOwner: string | undefined;
  private hasMetContention = false;
  private openWorks = 0;
  /** Whether this run of the method has called `once`, or is within an interceptor's call of it. */
  private isCovered = false;

  get mustFinish(): boolean {
    return this.callKey !== undefined;
  }

  async once<Result>(
    query: SqlQuery,
    work: () => Result | PromiseLike<Result>,
    options?: OnceOptions<Result>,
  ): Promise<Result> {
    const { policy, record } = this;
    // An interceptor outside the decorator may call this too.
    const key = (this.isConfirmed ? this.callKey : this.readKey())?.digest;
    if (key === undefined) return work();
    this.usedKey = key;
    this.isCovered = true;
    const fingerprint = record.fingerprintFor(policy);
    const claim = {
      key,
      fingerprint,
      owner: record.owner.leases.newOwner(),
      ttlMs: policy.options.ttlMs,
    };
    const row = await this.reported(this.insert(query, claim));
    if (row.owner !== claim.owner) return decodeResult(this.resultOf(row, claim), options);
    this.ownOwner = claim.owner;
    this.openWorks++;
    const result = await new Promise<Result>((resolve) => resolve(work())).finally(
      () => this.openWorks--,
    );
    const bytes = await this.reported(encodeResult(result, options));
    await this.reported(policy.options.keyTable!.complete(query, claim, bytes));
    return result;
  }

  close(): void {
    if (this.chain?.orphan) this.holdPermitFor(this.finishOrphans());
  }

  withdraw(): void {}

  protected claim(key: CallKey | undefined): Decision {
    if (this.usedKey !== undefined && this.usedKey !== key?.digest) throw this.misuse(KEY_CHANGED);
    return 'run';
  }

  protected isSettled(): boolean {
    return true;
  }

  protected onKeyChanged(): void {}

  protected onEnter(): void {
    this.seenOwner = undefined;
    this.isCovered = this.openWorks > 0;
  }

  /** The check comes before the interceptors see the result, so that a transaction of theirs is rolled back. */
  protected override async enter(): Promise<unknown> {
    const result = await super.enter();
    const check = (): void => {
      if (this.callKey && !this.isCovered) throw this.misuse(NOT_CALLED);
    };
    return isObservable(result) ? result.pipe(tap({ complete: check })) : (check(), result);
  }

  /**
   * Above READ COMMITTED, a duplicate cannot see the row that it has waited for, and the database fails
   * its transaction. Its work has not run, so it starts again, with a transaction that can.
   */
  protected follow(values: Observable<unknown>): Observable<unknown> {
    const { call } = this;
    let hasGivenValue = false;
    const delay = (error: unknown, failures: number): Observable<unknown> => {
      const goesAgain =
        this.hasMetContention && failures <= MAX_RERUNS && !hasGivenValue && !call.cancellation;
      this.hasMetContention = call.isReplay = false;
      this.invocation.isGivenUp = this.chain!.orphan !== undefined;
      return goesAgain ? timer(backoffMs(RERUN, failures)) : throwError(() => error);
    };
    return values.pipe(
      tap(() => (hasGivenValue = true)),
      retry({ delay }),
    );
  }

  private async insert(query: SqlQuery, claim: RowClaim): Promise<KeyRow> {
    const rows = this.policy.options.keyTable!;
    this.hasMetContention = false;
    const row = await rows.claim(query, claim).catch((error: unknown) => {
      this.hasMetContention = rows.isContention(error);
      throw error;
    });
    // After a rollback the row is gone, so a transaction that is tried again does not get here.
    if (row.owner === this.seenOwner) throw new KeyTableError(CALLED_TWICE);
    this.seenOwner = row.owner;
    this.record.isChecked = true;
    return row;
  }

  private resultOf({ fingerprint, owner, result }: KeyRow, claim: RowClaim): Buffer {
    const { pattern } = this.call.request;
    if (fingerprint !== claim.fingerprint)
      throw new WireError({ ...CLAIM_FAILURES.conflict, outcome: 'ran', pattern });
    // The work failed, and its transaction was committed all the same.
    if (!result) throw this.unknownOutcome();
    this.call.isReplay = owner !== this.ownOwner;
    if (this.call.isReplay)
      channels.replay.publish({
        pattern,
        by: 'idempotency-key',
        handlerPattern: this.call.route?.pattern,
      });
    return result;
  }

  private reported<Result>(step: Promise<Result>): Promise<Result> {
    return step.catch((error: unknown) => {
      // By name, since the table may be from another copy of the package.
      throw (error as Error | undefined)?.name === 'KeyTableError'
        ? this.misuse((error as Error).message)
        : error;
    });
  }

  private misuse(message: string): WireError {
    const { pattern } = this.call.request;
    this.record.owner.log.warn('key-table', `${quote(pattern)} failed. ${message}`);
    return new WireError({ code: 'INTERNAL', outcome: 'ran', message, pattern });
  }
}
