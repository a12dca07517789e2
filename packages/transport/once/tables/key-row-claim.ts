import {
  channels,
  type KeyRow,
  KeyTableError,
  type RowClaim,
  type SqlQuery,
} from '../../../core/index.js';
import { quote } from '../../../protocol/index.js';
import { WireError } from '../../errors/wire-error.js';
import type { OnceOptions } from '../../pipeline/call-parts.js';
import type { Place } from '../../pipeline/limits/place.js';
import type { ServerCall } from '../../pipeline/server-call.js';
import { CLAIM_FAILURES } from '../claim-failures.js';
import { type CallKey, formerFingerprintOf, refusal } from '../keys/call-key.js';
import type { KeyPolicy } from '../keys/key-policy.js';
import type { LeaseHolder } from '../lease.js';
import { decodeResult, encodeResult } from './stored-result.js';

const NOT_CALLED =
  'The handler has a keyTable, but succeeded without calling context.once(), so nothing protected its key. Do its work inside context.once().';
const CALLED_TWICE =
  'context.once() was called a second time, but a key has one result. Do all of the work in one call of it.';
const KEY_CHANGED =
  'An interceptor changed the key or its scope after context.once() had used it. Set what the key needs in a guard.';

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
  private state: RowState = 'unused';
  private usedKey: string | undefined;
  /** The owner of the row that the present run of the method has last seen. */
  private seenOwner: string | undefined;
  /** The owner of the row that this call has inserted. An interceptor that retries can meet that row again. */
  private ownOwner: string | undefined;
  private openWorks = 0;

  constructor(
    private readonly policy: KeyPolicy,
    private readonly call: ServerCall,
    private readonly record: LeaseHolder,
    private readonly place: Place | undefined,
  ) {}

  async once<Result>(
    key: CallKey,
    query: SqlQuery,
    work: () => Result | PromiseLike<Result>,
    options: OnceOptions<Result> | undefined,
  ): Promise<Result> {
    const { policy, record } = this;
    this.usedKey = key.digest;
    this.state = 'used';
    const claim = {
      key: key.digest,
      fingerprint: record.fingerprintFor(policy),
      owner: record.owner.leases.newOwner(),
      ttlMs: policy.options.ttlMs,
      content: 'result' as const,
    };
    await this.reportingMisuse(policy.options.keyTable!.requireTransaction(query));
    const inserted: RowClaim[] = [];
    const found = await this.reportingMisuse(this.insertAll(query, key, claim, inserted));
    record.onChecked();
    if (found) return decodeResult(this.resultOf(found, claim), options);
    // Only now is it known that the call is no replay, and so needs a place under `@MaxConcurrentCalls`.
    if (this.place && !this.place.tryTake()) await this.refuse(this.place, query, inserted);
    this.ownOwner = claim.owner;
    const result = await this.runWork(work);
    const bytes = await this.reportingMisuse(encodeResult(result, options));
    for (const each of inserted)
      await this.reportingMisuse(policy.options.keyTable!.complete(query, each, bytes));
    return result;
  }

  onMethodEntered(): void {
    this.seenOwner = undefined;
    this.state = this.openWorks > 0 ? 'used' : 'unused';
  }

  /** An error has come out of the interceptors. Returns whether it was contention for the key's row. */
  onAttemptFailed(): boolean {
    const wasContended = this.state === 'contended';
    if (wasContended) this.state = 'used';
    // Even if `once` found a stored result, the caller is now to be sent an error of this run's own.
    this.record.onReplay(undefined);
    return wasContended;
  }

  requireUsed(): void {
    if (this.state === 'unused') throw this.misuse(NOT_CALLED);
  }

  requireSameKey(key: string | undefined): void {
    if (this.usedKey !== undefined && this.usedKey !== key) throw this.misuse(KEY_CHANGED);
  }

  /** The rows are deleted, since a handler may catch the error and commit, which would leave the key abandoned. */
  private async refuse(place: Place, query: SqlQuery, inserted: RowClaim[]): Promise<never> {
    const { policy } = this;
    policy.warnOnce(
      `${String(policy.methodKey)} has a keyTable, so @MaxConcurrentCalls limits only the work inside context.once(). What the handler does before that also runs for the calls that are refused, so keep slow work inside.`,
    );
    for (const { key } of inserted) await policy.options.keyTable!.forget(query, key);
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

  /**
   * Inserts a row for each of the key's names, in the order that `KeyLeases` explains, and adds their
   * claims to `inserted`. If a name has a row already, it resolves to that one, and leaves no new row.
   */
  private async insertAll(
    query: SqlQuery,
    key: CallKey,
    own: RowClaim,
    inserted: RowClaim[],
  ): Promise<KeyRow | undefined> {
    const claims = [key.former, key.digest, key.listed].flatMap((name) => {
      const fingerprint =
        name === key.former ? formerFingerprintOf(key, own.fingerprint) : own.fingerprint;
      return name ? [{ ...own, key: name, fingerprint }] : [];
    });
    for (const claim of claims) {
      const row = await this.insert(query, claim);
      // Under the former name, only what release 0.3 has stored for this payload counts. For any other row
      // there, the key's own name decides.
      const mayBeAnothers = claim.key === key.former && row.fingerprint !== own.fingerprint;
      if (row.owner !== own.owner && mayBeAnothers) continue;
      this.see(row, own.owner);
      if (row.owner !== own.owner) {
        for (const each of inserted) await this.policy.options.keyTable!.forget(query, each.key);
        return row;
      }
      inserted.push(claim);
    }
    return undefined;
  }

  private insert(query: SqlQuery, claim: RowClaim): Promise<KeyRow> {
    const rows = this.policy.options.keyTable!;
    return rows.claim(query, claim).catch((error: unknown) => {
      if (rows.isContention(error)) this.state = 'contended';
      throw error;
    });
  }

  private see(row: KeyRow, ownOwner: string): void {
    // After a rollback the row is gone, so a loop that retries its transaction does not meet it again.
    if (row.owner === this.seenOwner && row.owner !== ownOwner)
      throw new KeyTableError(CALLED_TWICE);
    this.seenOwner = row.owner;
  }

  private resultOf({ fingerprint, owner, result }: KeyRow, claim: RowClaim): Buffer {
    const { call } = this;
    const { pattern } = call.request;
    if (fingerprint !== claim.fingerprint)
      throw new WireError({ ...CLAIM_FAILURES.conflict, outcome: 'ran', pattern });
    // The work failed, and the app committed its transaction all the same.
    if (!result) throw refusal(call, CLAIM_FAILURES.abandoned);
    const isReplay = owner !== this.ownOwner;
    this.record.onReplay(isReplay ? [] : undefined);
    if (isReplay)
      channels.replay.publish({
        pattern,
        handlerPattern: call.route?.pattern,
        by: 'idempotency-key',
      });
    return result;
  }

  private reportingMisuse<Result>(step: Promise<Result>): Promise<Result> {
    return step.catch((error: unknown) => {
      // By name, since the table may be from another copy of the package.
      const isMisuse = (error as Error | undefined)?.name === 'KeyTableError';
      throw isMisuse ? this.misuse((error as Error).message) : error;
    });
  }

  private misuse(message: string): WireError {
    const { pattern } = this.call.request;
    this.record.owner.log.warn('key-table', `${quote(pattern)} failed. ${message}`);
    return new WireError({ code: 'INTERNAL', outcome: 'ran', message, pattern });
  }
}
