import { KeyObject } from 'node:crypto';
import type { JSONWebKeySet, JWSHeaderParameters } from 'jose' with { 'resolution-mode': 'import' };
import { now } from '../../transport/index.js';
import type { IssuerConfig } from '../issuer-options.js';
import { discoverKeySet } from './discovery.js';
import { fetchDocument } from './fetch-document.js';
import type { Jose } from './jose.js';
import { algorithmsFor } from './key-material.js';

/** A token with no `kid` is tried against this many keys at most. */
const MAX_CANDIDATES = 10;
/** A key set that fails at its discovered address may have moved, so discovery is repeated this often. */
const REDISCOVER_MS = 60_000;
const KEY_SET_TYPES = 'application/json, application/jwk-set+json';

/** Gives the keys of one key set that may have signed a token with this header. */
export type KeyFinder = (header: JWSHeaderParameters) => Promise<KeyObject[]>;
type JoseKeySet = ReturnType<Jose['createLocalJWKSet']>;

/** Reads an issuer's JSON Web Key Set, at a given address or at the one that discovery finds. */
export class KeyServer {
  /** For the log. It leaves out the query of a `jwksUri`, which may hold an API key. */
  readonly name: string;
  private url: URL | undefined;
  /** Never, for a `jwksUri`. */
  private rediscoverAt = Infinity;

  constructor(
    private readonly jose: Jose,
    { issuer, jwksUri }: IssuerConfig,
  ) {
    this.url = jwksUri;
    this.name = issuer ?? jwksUri!.origin + jwksUri!.pathname;
  }

  /** Rejects unless the server gives a key set. An empty one counts, and withdraws every key. */
  async read(): Promise<KeyFinder> {
    const url = this.url ?? (await this.discover());
    try {
      return await this.readFrom(url);
    } catch (error) {
      // Nobody waits for it, so a discovery that is down never keeps the known address from being tried.
      if (now() >= this.rediscoverAt) this.discover().catch(() => undefined);
      throw error;
    }
  }

  private async discover(): Promise<URL> {
    this.rediscoverAt = now() + REDISCOVER_MS;
    // With no `jwksUri` there is always an `issuer`, and so that is the name.
    this.url = await discoverKeySet(this.name);
    return this.url;
  }

  private async readFrom(url: URL): Promise<KeyFinder> {
    const document = await fetchDocument(url.href, 'the key set', KEY_SET_TYPES);
    try {
      const keySet = this.jose.createLocalJWKSet(document as unknown as JSONWebKeySet);
      return (header) => findKeys(keySet, header);
    } catch (cause) {
      throw new Error('the server of the key set answered 200 with JSON that is not a key set.', {
        cause,
      });
    }
  }
}

async function findKeys(keySet: JoseKeySet, header: JWSHeaderParameters): Promise<KeyObject[]> {
  try {
    return [usable(KeyObject.from(await keySet(header)))];
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (code === 'ERR_JWKS_NO_MATCHING_KEY' || code === 'ERR_JOSE_NOT_SUPPORTED') return [];
    if (code !== 'ERR_JWKS_MULTIPLE_MATCHING_KEYS') throw error;
    const keys: KeyObject[] = [];
    let unusable: unknown;
    // jose's error is iterable, over the keys that fit.
    for await (const key of error as AsyncIterable<Parameters<typeof KeyObject.from>[0]>) {
      try {
        keys.push(usable(KeyObject.from(key)));
      } catch (reason) {
        // An old, weak key that is still listed must not shut out the tokens of the others.
        unusable = reason;
      }
      if (keys.length === MAX_CANDIDATES) break;
    }
    if (keys.length === 0 && unusable) throw unusable;
    return keys;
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
