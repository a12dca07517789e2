import { KeyObject } from 'node:crypto';
import type { JWKSCacheInput, JWSHeaderParameters, RemoteJWKSet } from 'jose' with {
  'resolution-mode': 'import',
};
import { now } from '../../transport/index.js';
import type { AuthConfig } from '../auth-options.js';
import type { IssuerConfig } from '../issuer-options.js';
import { boundedFetch, FETCH_TIMEOUT_MS } from './bounded-fetch.js';
import { discoverKeySet } from './discovery.js';
import { type Jose, loadJose } from './jose.js';
import { type Algorithm, algorithmsFor } from './key-material.js';

/** A token with no `kid` is tried against this many keys at most. */
const MAX_CANDIDATES = 10;
const REDISCOVER_AFTER_MS = 1000;

/** Where the keys that check one issuer's tokens come from. Its methods reject if it is down. */
export interface KeySource {
  /**
   * Changes whenever the keys may have. A verified token is trusted only while this is what it was
   * at the check. While the keys are out of date it is NaN, which equals nothing, so every token is
   * checked anew.
   */
  readonly generation: number;
  /** The keys that may have signed a token with this header. */
  keysFor(header: JWSHeaderParameters): Promise<KeyObject[]>;
  /** Fetches the keys again, unless that was done lately. Resolves to whether it did. */
  reload(): Promise<boolean>;
}

export async function openKeySource(issuer: IssuerConfig, config: AuthConfig): Promise<KeySource> {
  const { verifyingKeys } = issuer;
  if (verifyingKeys.length === 0) {
    const jose = await loadJose(
      issuer.jwksUri ? 'the option "jwksUri"' : 'discovery from "issuer"',
    );
    return new RemoteKeySource(jose, issuer, config);
  }
  return {
    generation: 0,
    keysFor: ({ alg }) =>
      Promise.resolve(verifyingKeys.filter((key) => algorithmsFor(key).includes(alg as Algorithm))),
    reload: () => Promise.resolve(false),
  };
}

/**
 * A JSON Web Key Set, at a given address or at the one that discovery finds. Nothing is fetched
 * until the first token comes, so an app starts even while its issuer is down. jose keeps the set,
 * and fetches it again when it is old or a token names an unknown key. A failed discovery is tried
 * again after a second.
 */
class RemoteKeySource implements KeySource {
  /** jose writes the time of its last fetch to `uat`. */
  private readonly cache: { uat?: number } = {};
  private readonly fetchDocument = boundedFetch('the discovery document');
  private keySet: RemoteJWKSet | undefined;
  private opening: { readonly keySet: Promise<RemoteJWKSet>; retryAt: number } | undefined;

  constructor(
    private readonly jose: Jose,
    private readonly issuer: IssuerConfig,
    private readonly config: AuthConfig,
  ) {}

  get generation(): number {
    return this.keySet?.fresh ? (this.cache.uat ?? NaN) : NaN;
  }

  async keysFor(header: JWSHeaderParameters): Promise<KeyObject[]> {
    const keySet = await this.open();
    try {
      return [usable(KeyObject.from(await keySet(header)))];
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      if (code === 'ERR_JWKS_NO_MATCHING_KEY' || code === 'ERR_JOSE_NOT_SUPPORTED') return [];
      if (code !== 'ERR_JWKS_MULTIPLE_MATCHING_KEYS') throw error;
      const keys: KeyObject[] = [];
      // jose's error is iterable, over the keys that fit.
      for await (const key of error as AsyncIterable<Parameters<typeof KeyObject.from>[0]>) {
        keys.push(usable(KeyObject.from(key)));
        if (keys.length === MAX_CANDIDATES) break;
      }
      return keys;
    }
  }

  async reload(): Promise<boolean> {
    if (!this.keySet || this.keySet.coolingDown) return false;
    await this.keySet.reload();
    return true;
  }

  private open(): Promise<RemoteJWKSet> {
    if (!this.opening || now() >= this.opening.retryAt) {
      const opening = { keySet: this.create(), retryAt: Infinity };
      this.opening = opening;
      opening.keySet.catch(() => {
        opening.retryAt = now() + REDISCOVER_AFTER_MS;
      });
    }
    return this.opening.keySet;
  }

  private async create(): Promise<RemoteJWKSet> {
    const { jose, issuer, config } = this;
    const url = issuer.jwksUri ?? (await discoverKeySet(issuer.issuer!, this.fetchDocument));
    this.keySet = jose.createRemoteJWKSet(url, {
      cacheMaxAge: config.jwksCacheMs,
      cooldownDuration: config.jwksCooldownMs,
      timeoutDuration: FETCH_TIMEOUT_MS,
      [jose.jwksCache]: this.cache as JWKSCacheInput,
      [jose.customFetch]: boundedFetch('the key set'),
    });
    return this.keySet;
  }
}

function usable(key: KeyObject): KeyObject {
  try {
    algorithmsFor(key);
    return key;
  } catch (cause) {
    throw new Error(`a key in the key set ${(cause as Error).message}.`, { cause });
  }
}
