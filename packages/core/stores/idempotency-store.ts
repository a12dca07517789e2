export type MaybePromise<T> = T | Promise<T>;

/** A request for the sole right to run a call. */
export interface Claim {
  /** Letters, digits, `:`, `-` and `_`; never a peer's own text. */
  readonly key: string;
  /**
   * Empty for an idempotency key. For a retry slot, whose key serves one call after another, it is
   * the call's id as sixteen hex digits. A higher sequence replaces the key's record, whatever its
   * state; a lower one is `'superseded'`.
   */
  readonly sequence: string;
  /** A digest of the request. A record with another one gives `'conflict'`. */
  readonly fingerprint: string;
  /**
   * Set if a guard has changed the payload: its digest after the change, which is what release 0.1
   * stored as `fingerprint`. A store may ignore it. After a `'conflict'`, the server claims again with it.
   */
  readonly legacyFingerprint?: string;
  /** Unique to this claim. Only the owner may renew, complete or release the record. */
  readonly owner: string;
  /** If set, the claim gives `'other-store'` unless this is the store's identity at that moment. */
  readonly storeId: string | undefined;
  /** How long the outcome must be kept once the run has ended or its lease has lapsed. */
  readonly ttlMs: number;
  /**
   * How long after `ttlMs` the record must still block a second run, though its outcome may be
   * dropped.
   */
  readonly tombstoneMs: number;
}

export type ClaimResult =
  /** The claim's owner now holds the record, and may run the handler. */
  | { readonly state: 'claimed' }
  /** Another owner's lease is live. */
  | { readonly state: 'running' }
  /** The run has ended. `outcome` is undefined if it was not kept. */
  | { readonly state: 'done'; readonly outcome: Buffer | undefined }
  /** Another owner's lease has lapsed. Only `takeOver` gets the record. */
  | { readonly state: 'abandoned' }
  | { readonly state: 'conflict' }
  | { readonly state: 'superseded' }
  | { readonly state: 'other-store' }
  /** There is no room for another record. */
  | { readonly state: 'full' };

/**
 * Remembers which calls have run. Each method is atomic, settles within seconds, and is safe to
 * repeat with the same claim.
 */
export interface IdempotencyStore {
  /** How long a claim lasts unless it is renewed. The server renews at a third of this. */
  readonly leaseMs: number;
  /** 32 hex digits, the same for all who share the records, and new whenever records are lost. */
  identity(): MaybePromise<string>;
  /** If this throws, the handler does not run, and the server calls `release` in case the claim landed. */
  claim(claim: Claim): MaybePromise<ClaimResult>;
  /**
   * Like `claim`, but an abandoned record passes to the new owner, and gives `'claimed'`. Releasing
   * it afterwards must leave it abandoned, not free. `onAbandoned: 'run'` needs this method.
   */
  takeOver?(claim: Claim): MaybePromise<ClaimResult>;
  /** Extends the lease. Like the next two, it changes nothing unless the owner's run is open. */
  renew(claim: Claim): MaybePromise<void>;
  /** Ends the run. `outcome` is undefined when it is not kept. If this or `release` throws, it is repeated. */
  complete(claim: Claim, outcome: Buffer | undefined): MaybePromise<void>;
  /** Frees the key for another claim, though not for a lower sequence. */
  release(claim: Claim): MaybePromise<void>;
  /** Ends the lease at once, with no outcome. Without this method, the server waits for it to lapse. */
  abandon?(claim: Claim): MaybePromise<void>;
  /** Removes a key's record, unless its lease is live. `WireServer.forgetKey` needs this method. */
  forget?(key: string): MaybePromise<'forgotten' | 'absent' | 'running'>;
  /** Settings that put records at risk, for the server to log when it starts. */
  warnings?(): Promise<readonly string[]>;
}
