import { hash, type KeyObject, type webcrypto } from 'node:crypto';

type JsonWebKey = webcrypto.JsonWebKey & Record<string, unknown>;

/** Public keys in the form that a `jwksUri` serves. */
export interface KeySet {
  readonly keys: readonly (JsonWebKey & { readonly kid: string })[];
}

export interface NamedKey {
  readonly publicKey: KeyObject;
  readonly keyId: string | undefined;
}

export function toKeySet(keys: readonly NamedKey[]): KeySet {
  return {
    keys: keys.map(({ publicKey, keyId }) => {
      const jwk = publicKey.export({ format: 'jwk' });
      return { ...jwk, use: 'sig', kid: keyId ?? thumbprintOf(jwk) };
    }),
  };
}

/**
 * A key's thumbprint, by RFC 7638: a hash of its required members in order. Node exports no others.
 */
function thumbprintOf(jwk: webcrypto.JsonWebKey): string {
  return hash('sha256', JSON.stringify(jwk, Object.keys(jwk).sort()), 'base64url');
}
