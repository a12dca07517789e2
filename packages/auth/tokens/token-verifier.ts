import jwt from 'jsonwebtoken';
import { runWithin, type TokenIssuer, type WireUser } from '../../transport/index.js';
import type { AuthConfig } from '../auth-options.js';
import type { KeySource } from '../keys/key-source.js';
import type { Outages } from '../outages.js';
import { Refusal } from '../refusal.js';
import { IssuerVerifier } from './issuer-verifier.js';
import { issuerOf } from './token-issuer.js';

export const MAX_TOKEN_CHARS = 16 * 1024;
const MAX_CACHED_TOKENS = 10_000;
const MAX_CACHED_CHARS = 16 * 1024 * 1024;
/**
 * The cache is keyed by this many characters from the end of a header, which are part of the
 * signature. They tell tokens apart, and are much quicker to hash than the whole header.
 */
const LOOKUP_CHARS = 32;
/** Longer than the time between two checks of a socket's token, even if the first of them hangs. */
const LATELY_MS = 10_000;

/** What decides when a token lapses. None of it is secret. */
export interface TokenLife {
  /** The session that `TokenService` put in the token, whatever `mapUser` makes of the claims. */
  readonly session: { readonly sub: string; readonly id: string } | undefined;
  readonly needsSession: boolean;
  readonly expiresAtMs: number;
}

export interface VerifiedToken extends TokenLife {
  /** The whole `authorization` header, which a hit in the cache must equal. */
  readonly header: string;
  readonly user: WireUser;
  readonly issuer: TokenIssuer;
}

interface Entry extends VerifiedToken {
  readonly keys: KeySource;
  readonly keyGeneration: number;
}

/**
 * Verifies each token once, and remembers the result until it expires or the keys change. So a
 * user's first call pays for the signature check, and the following ones for a look-up. When an
 * issuer's key set is fetched again, its `generation` changes, and each of its tokens is verified
 * anew: one whose key has been withdrawn is then refused.
 */
export class TokenVerifier {
  /** Oldest first. */
  private readonly cache = new Map<string, Entry>();
  private cachedChars = 0;
  /** By the wall clock, as expiry is. */
  private readonly acceptedAt = new WeakMap<Entry, number>();

  private constructor(
    private readonly config: AuthConfig,
    private readonly verifiers: readonly IssuerVerifier[],
  ) {}

  static async open(config: AuthConfig, outages: Outages): Promise<TokenVerifier> {
    const issuers = [...config.issuers, ...(config.mainIssuer ? [config.mainIssuer] : [])];
    const verifiers = await Promise.all(
      issuers.map((each) => IssuerVerifier.open(each, config, outages)),
    );
    return new TokenVerifier(config, verifiers);
  }

  /**
   * Takes an `authorization` header, and judges its expiry as of `presentedAtMs`. It answers at once for
   * a token seen before, and fails with a `Refusal`.
   */
  verify(
    header: string | undefined,
    presentedAtMs: number = Date.now(),
  ): VerifiedToken | Promise<VerifiedToken> {
    if (header === undefined) throw Refusal.noToken();
    const entry = this.cache.get(header.slice(-LOOKUP_CHARS));
    const isGood =
      entry?.header === header &&
      presentedAtMs < entry.expiresAtMs &&
      entry.keyGeneration === entry.keys.generation;
    return isGood ? entry : this.verifyAnew(header, presentedAtMs);
  }

  /** Notes that the application has been told that this token is good. */
  noteAccepted({ header }: VerifiedToken): void {
    const entry = this.cache.get(header.slice(-LOOKUP_CHARS));
    if (entry?.header === header) this.acceptedAt.set(entry, Date.now());
  }

  /** The token, if `noteAccepted` was given it in the last few seconds. It may have lapsed since. */
  findLatelyAccepted(header: string): VerifiedToken | undefined {
    const entry = this.cache.get(header.slice(-LOOKUP_CHARS));
    if (entry?.header !== header) return undefined;
    const acceptedAt = this.acceptedAt.get(entry) ?? -Infinity;
    return Date.now() - acceptedAt < LATELY_MS ? entry : undefined;
  }

  private async verifyAnew(header: string, presentedAtMs: number): Promise<VerifiedToken> {
    const token = /^bearer +(\S.*)$/i.exec(header.trim())?.[1];
    if (token === undefined) throw Refusal.noToken();
    if (header.length > MAX_TOKEN_CHARS)
      throw Refusal.invalid(`it is over ${MAX_TOKEN_CHARS} characters`);
    const unverified = decode(token);
    // `iss` has not been verified yet. It is safe to use here, since it only chooses the issuer
    // whose keys must have signed the token.
    const { iss } = unverified.payload as jwt.JwtPayload;
    const verifier = this.verifiers.find(
      ({ issuer: each }) => !each.isListed || each.issuer === iss,
    );
    if (!verifier) throw Refusal.invalid('its "iss" is none of the "issuers"');
    // Read before the key is fetched. If the keys rotate in between, the cached result then belongs
    // to the older generation, and is not trusted again.
    const { keys } = verifier;
    const keyGeneration = keys.generation;
    const { claims, user } = await onBehalfOf(header, () =>
      verifier.verify(token, unverified.header, presentedAtMs),
    );

    const { exp, sub, sid } = claims as Record<string, unknown>;
    const session =
      typeof sub === 'string' && typeof sid === 'string' ? { sub, id: sid } : undefined;
    const expiresAtMs = (exp as number) * 1000 + this.config.clockToleranceMs;
    const needsSession = verifier.issuer.hasSessions && this.config.sessions !== undefined;
    const issuer = issuerOf(this.config, iss)!;
    const entry: Entry = {
      user,
      issuer,
      session,
      needsSession,
      header,
      expiresAtMs,
      keys,
      keyGeneration,
    };
    this.remember(entry);
    return entry;
  }

  private remember(entry: Entry): void {
    const lookup = entry.header.slice(-LOOKUP_CHARS);
    this.forget(lookup);
    this.cache.set(lookup, entry);
    this.cachedChars += entry.header.length;
    for (const oldest of this.cache.keys()) {
      if (this.cache.size <= MAX_CACHED_TOKENS && this.cachedChars <= MAX_CACHED_CHARS) return;
      this.forget(oldest);
    }
  }

  private forget(lookup: string): void {
    this.cachedChars -= this.cache.get(lookup)?.header.length ?? 0;
    this.cache.delete(lookup);
  }
}

/**
 * `mapUser` may ask a provider, and its answer is kept for this token. So that call forwards this very token,
 * even if a socket has been given another meanwhile, or Ann's request is verifying Bob's token.
 */
async function onBehalfOf<Result>(
  authorization: string,
  verify: () => Promise<Result>,
): Promise<Result> {
  const served = { authorization, deadlineAt: Infinity, isAbandoned: false, isFinished: false };
  try {
    return await runWithin(served, verify);
  } finally {
    served.isFinished = true;
  }
}

function decode(token: string): jwt.Jwt {
  try {
    const decoded = jwt.decode(token, { complete: true });
    if (decoded?.payload && typeof decoded.payload === 'object') return decoded;
  } catch {
    // Reported below: the parser's own message would quote the token.
  }
  throw Refusal.invalid('it is not a JWT');
}
