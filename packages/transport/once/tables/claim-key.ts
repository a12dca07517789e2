import type { KeyRow, KeyRows, RowClaim, RowContent, SqlQuery } from '../../../core/index.js';
import { type CallKey, formerFingerprintOf } from '../keys/call-key.js';
import type { KeyPolicy } from '../keys/key-policy.js';
import type { LeaseHolder } from '../lease.js';

/**
 * - `won`: the key is this transaction's. `claims` has one for each of its names, to be completed.
 * - `found`: another transaction has committed `row`.
 * - `held`: another transaction has the key, and has not ended in the short time for which this one waited.
 */
export type KeyClaim =
  | { readonly state: 'won'; readonly claims: readonly RowClaim[] }
  | { readonly state: 'found'; readonly row: KeyRow }
  | { readonly state: 'held' };

/** A call's claim on its key's own name, with an owner that no other claim has. */
export function newRowClaim(
  key: CallKey,
  policy: KeyPolicy,
  record: LeaseHolder,
  content: RowContent,
): RowClaim {
  return {
    key: key.digest,
    fingerprint: record.fingerprintFor(policy),
    owner: record.owner.leases.newOwner(),
    ttlMs: policy.options.ttlMs,
    content,
  };
}

/** Inserts a row for each of the key's names, in the order that `KeyLeases` explains. Unless it wins, it leaves none. */
export async function claimKey(
  rows: KeyRows,
  query: SqlQuery,
  key: CallKey,
  own: RowClaim,
): Promise<KeyClaim> {
  const claims: RowClaim[] = [];
  for (const name of [key.former, key.digest, key.listed]) {
    if (!name) continue;
    const isFormer = name === key.former;
    const fingerprint = isFormer ? formerFingerprintOf(key, own.fingerprint) : own.fingerprint;
    const claim = { ...own, key: name, fingerprint };
    const row = await rows.claim(query, claim);
    if (row?.owner === own.owner) {
      claims.push(claim);
      continue;
    }
    // Under the former name, only what release 0.3 has stored for this payload counts. For any other row
    // there, the key's own name decides.
    if (row && isFormer && row.fingerprint !== own.fingerprint) continue;
    // A transactional handler's transaction may be aborted by now, and is about to be rolled back.
    if (!row && own.content === 'reply') return { state: 'held' };
    for (const each of claims) await rows.withdraw(query, each);
    return row ? { state: 'found', row } : { state: 'held' };
  }
  return { state: 'won', claims };
}
