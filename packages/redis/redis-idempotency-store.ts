import { hash, randomUUID } from 'node:crypto';
import { crc32 } from 'node:zlib';
import {
  type Claim,
  type ClaimResult,
  DEFAULT_LEASE_MS,
  type IdempotencyStore,
  integer,
  MAX_DURATION_MS,
  type Numeric,
  optional,
  resolveOptions,
} from '../core/index.js';
import { Batcher } from './batcher.js';
import {
  ABANDON,
  CLAIM,
  CLAIM_STATES,
  COMPLETE,
  COUNT_KEYS,
  FORGET,
  READ_EPOCH,
  RELEASE,
  RENEW,
} from './idempotency-scripts.js';
import { findWeaknesses } from './server-check.js';
import {
  REDIS_SCHEMA,
  type RedisClient,
  redisFailure,
  type RedisOptions,
  ScriptRunner,
} from './scripts.js';

/**
 * The script that writes a record also reads an epoch key, to see whether Redis has lost data. In a
 * cluster both keys must be in one slot, and a single epoch key would put every record on one node. So
 * there are this many shards, `{0}` to `{31}`, each with its own epoch key. The number is part of the
 * stored format: with another, providers would look for the same record in different shards.
 */
const SHARDS = 32;

export interface RedisIdempotencyStoreOptions extends RedisOptions {
  /** How long after a provider dies its running calls count as abandoned. Default: 10 s. */
  leaseMs?: Numeric;
}

interface Identity {
  /** A digest of all the epochs. A client is told it, and names it when it resends a call. */
  readonly id: string;
  /** By shard. */
  readonly epochs: readonly string[];
}

interface PendingClaim {
  readonly claim: Claim;
  readonly shard: number;
  readonly mayTakeOver: boolean;
  /** Set if the claim has a `storeId`. If Redis's epoch is no longer this one's, the claim gives `'other-store'`. */
  readonly identity: Identity | undefined;
}

interface PendingCompletion {
  readonly claim: Claim;
  readonly shard: number;
  readonly outcome: Buffer | undefined;
}

/** A state's index (as text with ioredis's `stringNumbers`), a stored outcome, or an error's text in a list. */
type ClaimReply = number | string | Buffer | [Buffer];

/**
 * Keeps records in Redis, so that every provider on that Redis and prefix recognises a duplicate.
 *
 * Suppose that provider A runs a payment, and its reply is lost. The client resends the call to provider
 * B, which finds A's record and replays the answer. If Redis has been flushed or restarted in between, the
 * record may be gone, and the resend would look like a new call. So the store has an identity, which
 * changes whenever records may have been lost. The resend names the old one, and B does not run it.
 *
 * @example
 * ```ts
 * import { RedisIdempotencyStore } from 'nestwire/redis';
 *
 * const idempotencyStore = new RedisIdempotencyStore(new Redis(url), { prefix: 'shop' });
 * const strategy = new WireServer({ port: 4000, idempotencyStore });
 * ```
 */
export class RedisIdempotencyStore implements IdempotencyStore {
  readonly leaseMs: number;
  private readonly prefix: string;
  private readonly scripts: ScriptRunner;
  private readonly claims = new Batcher<PendingClaim, ClaimReply>((batch) =>
    this.sendClaims(batch),
  );
  private readonly completions = new Batcher<PendingCompletion, void>((batch) =>
    this.sendCompletions(batch),
  );
  /**
   * Whether one script can reach every shard, so that any claims may share a batch. It cannot behind a
   * proxy that spreads keys over several servers, and each shard then has its own batches.
   */
  private isOneServer = false;
  private isInfoRefused = false;
  /** The identity as it was last read. Redis may have lost data since, which the claim script notices. */
  private known: Identity | undefined;
  /** A read of the identity that is under way. All who ask meanwhile share it. */
  private reading: Promise<Identity> | undefined;

  constructor(redis: RedisClient, options?: RedisIdempotencyStoreOptions) {
    const { prefix, timeoutMs, leaseMs } = resolveOptions('RedisIdempotencyStore', options, {
      ...REDIS_SCHEMA,
      leaseMs: optional(integer(30, MAX_DURATION_MS), DEFAULT_LEASE_MS),
    });
    this.prefix = prefix;
    this.leaseMs = leaseMs;
    this.scripts = new ScriptRunner(redis, timeoutMs);
  }

  async identity(): Promise<string> {
    return (await this.readIdentity()).id;
  }

  claim(claim: Claim): Promise<ClaimResult> {
    return this.runClaim(claim, false);
  }

  takeOver(claim: Claim): Promise<ClaimResult> {
    return this.runClaim(claim, true);
  }

  async renew(claim: Claim): Promise<void> {
    await this.scripts.run(
      RENEW,
      [this.recordKey(claim.key)],
      [claim.owner, this.leaseMs, lifetimeOf(claim)],
    );
  }

  complete(claim: Claim, outcome: Buffer | undefined): Promise<void> {
    const shard = shardOf(claim.key);
    const completion = { claim, shard, outcome };
    if (this.scripts.redis.isCluster) return this.sendCompletions([completion]).then(ignore);
    return this.completions.add(this.groupOf(shard), completion, outcome?.length ?? 0, ignore);
  }

  async release(claim: Claim): Promise<void> {
    await this.scripts.post(RELEASE, [this.recordKey(claim.key)], [claim.owner]);
  }

  async abandon(claim: Claim): Promise<void> {
    await this.scripts.post(ABANDON, [this.recordKey(claim.key)], [claim.owner]);
  }

  async forget(key: string): Promise<'forgotten' | 'absent' | 'running'> {
    const reply = await this.scripts.run<Buffer>(FORGET, [this.recordKey(key)], []);
    return String(reply) as 'forgotten' | 'absent' | 'running';
  }

  warnings(): Promise<string[]> {
    return findWeaknesses(this.scripts, this.epochKeys(0)[0]);
  }

  private runClaim(claim: Claim, mayTakeOver: boolean): Promise<ClaimResult> {
    const { storeId } = claim;
    if (storeId === undefined) return this.queueClaim(claim, mayTakeOver, undefined);
    if (storeId === this.known?.id) return this.queueClaim(claim, mayTakeOver, this.known);
    return this.readIdentity().then((identity) =>
      identity.id === storeId
        ? this.queueClaim(claim, mayTakeOver, identity)
        : { state: 'other-store' },
    );
  }

  private queueClaim(
    claim: Claim,
    mayTakeOver: boolean,
    identity: Identity | undefined,
  ): Promise<ClaimResult> {
    const shard = shardOf(claim.key);
    const pending = { claim, shard, mayTakeOver, identity };
    if (this.scripts.redis.isCluster) return this.claimAlone(pending);
    return this.claims.add(this.groupOf(shard), pending, 0, readClaimReply);
  }

  /**
   * Claims on a cluster. While a slot moves between nodes, the record may be on one node and the epoch
   * key on the other, and the cluster refuses a script that names both. So this claims first, and reads
   * the epoch afterwards. That is as safe: an epoch never returns to an old value, so if it is still the
   * expected one, it also was at the time of the claim.
   */
  private async claimAlone({ identity, ...pending }: PendingClaim): Promise<ClaimResult> {
    const { claim, shard } = pending;
    const result = readClaimReply(
      (await this.sendClaims([{ ...pending, identity: undefined }]))[0],
    );
    if (result.state !== 'claimed' || !identity) return result;
    if ((await this.readEpoch(shard)) === identity.epochs[shard]) return result;
    await this.release(claim);
    return { state: 'other-store' };
  }

  private sendClaims(batch: readonly PendingClaim[]): Promise<ClaimReply[]> {
    const checkedShard = batch[0].shard;
    const keys: string[] = batch.some(({ identity }) => identity)
      ? this.epochKeys(checkedShard)
      : [];
    const fields: unknown[] = [];
    for (const { claim, shard, mayTakeOver, identity } of batch) {
      keys.push(this.recordKey(claim.key, shard));
      fields.push(
        claim.owner,
        claim.sequence,
        claim.fingerprint,
        claim.legacyFingerprint ?? '',
        String(this.leaseMs + lifetimeOf(claim)),
        identity?.epochs[checkedShard] ?? '',
        mayTakeOver,
      );
    }
    // The script has timed out, so the callers were told that their calls did not run. If Redis ran it
    // all the same, its claims would block those keys with no handler behind them, so they are released.
    const undo = (): void => {
      for (const { claim } of batch) this.release(claim).catch(ignore);
    };
    return this.noticeCluster(
      this.scripts.run(CLAIM, keys, [this.leaseMs, JSON.stringify(fields)], undo),
    );
  }

  private sendCompletions(batch: readonly PendingCompletion[]): Promise<void[]> {
    const keys = batch.map(({ claim, shard }) => this.recordKey(claim.key, shard));
    const fields: unknown[] = [];
    const outcomes: Buffer[] = [];
    for (const { claim, outcome } of batch) {
      fields.push(claim.owner, String(lifetimeOf(claim)), outcome?.length ?? 0);
      if (outcome) outcomes.push(outcome);
    }
    const args = [JSON.stringify(fields), Buffer.concat(outcomes)];
    return this.noticeCluster(this.scripts.insist(COMPLETE, keys, args).then(() => []));
  }

  /**
   * An operator can shard a managed Redis behind its one endpoint while we are running. A batch that
   * spans shards then fails with CROSSSLOT, and from there on each shard gets its own batches.
   */
  private noticeCluster<Reply>(reply: Promise<Reply>): Promise<Reply> {
    return reply.catch((error: Error) => {
      if (error.message.includes('CROSSSLOT')) this.isOneServer = false;
      throw error;
    });
  }

  private groupOf(shard: number): number {
    return this.isOneServer ? 0 : shard;
  }

  private readIdentity(): Promise<Identity> {
    this.reading ??= this.readEpochs().finally(() => {
      this.reading = undefined;
    });
    return this.reading;
  }

  private async readEpochs(): Promise<Identity> {
    // If Redis has just been down, the breaker lets one operation through and fails the others. Sent
    // together, 31 of the 32 reads would fail, so one goes ahead, and its success lets the rest through.
    const first = await this.readEpoch(0);
    const epochs = [
      first,
      ...(await Promise.all(
        Array.from({ length: SHARDS - 1 }, (_, index) => this.readEpoch(index + 1)),
      )),
    ];
    this.isOneServer = await this.reachesEveryShard();
    this.known = { id: hash('sha256', epochs.join()).slice(0, 32), epochs };
    return this.known;
  }

  private async readEpoch(shard: number): Promise<string> {
    const keys = this.epochKeys(shard).slice(0, this.isInfoRefused ? 2 : 1);
    const epoch = await this.scripts.run<Buffer | null>(READ_EPOCH, keys, [randomUUID()]);
    if (epoch !== null) return String(epoch);
    // The script may not use INFO, and needs the second key for its fallback.
    this.isInfoRefused = true;
    return this.readEpoch(shard);
  }

  /**
   * What looks like one Redis may be a proxy in front of several. To find out, one script counts all 32
   * epoch keys. A proxy either refuses that script, or runs it on a server that has only some of them.
   */
  private async reachesEveryShard(): Promise<boolean> {
    if (this.scripts.redis.isCluster) return false;
    const tokens = Array.from({ length: SHARDS }, (_, shard) => this.epochKeys(shard)[0]);
    return Number(await this.scripts.run(COUNT_KEYS, tokens, []).catch(ignore)) === SHARDS;
  }

  private recordKey(key: string, shard: number = shardOf(key)): string {
    return `${this.prefix}:{${shard}}:call:${key}`;
  }

  private epochKeys(shard: number): [token: string, process: string] {
    return [`${this.prefix}:{${shard}}:epoch`, `${this.prefix}:{${shard}}:process`];
  }
}

function readClaimReply(reply: ClaimReply): ClaimResult {
  if (Array.isArray(reply)) throw redisFailure(reply[0].toString());
  if (Buffer.isBuffer(reply)) return { state: 'done', outcome: reply };
  const state = CLAIM_STATES[Number(reply)];
  return state === 'done' ? { state, outcome: undefined } : { state };
}

function ignore(): void {}

function shardOf(key: string): number {
  return crc32(key) % SHARDS;
}

function lifetimeOf({ ttlMs, tombstoneMs }: Claim): number {
  return Math.ceil(ttlMs + tombstoneMs);
}
