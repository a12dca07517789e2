import {
  createPrivateKey,
  createPublicKey,
  createSecretKey,
  type KeyObject,
  X509Certificate,
} from 'node:crypto';
import { types } from 'node:util';
import { decodeText, OptionError } from '../../transport/index.js';

/**
 * A key as it is kept: PEM (with any line ends, a byte-order mark, or `\n` escapes), DER or its
 * base64, a certificate, or a `KeyObject`.
 */
export type KeyInput = string | Uint8Array | KeyObject;

export type Algorithm = `${'RS' | 'PS' | 'ES' | 'HS'}${256 | 384 | 512}` | 'EdDSA' | 'Ed25519';

const MIN_RSA_BITS = 2048;
const MIN_SECRET_BYTES = 32;
const SIZES = [256, 384, 512] as const;
const CURVES: Partial<Record<string, Algorithm>> = {
  prime256v1: 'ES256',
  secp384r1: 'ES384',
  secp521r1: 'ES512',
};
const PEM_BLOCK = /-----BEGIN ([A-Z0-9 ]+)-----([^]*?)-----END \1-----/g;

const PRIVATE_READERS = (['pkcs8', 'pkcs1', 'sec1'] as const).map(
  (type) => (key: Buffer) => createPrivateKey({ key, format: 'der', type }),
);
const PUBLIC_READERS = [
  (key: Buffer): KeyObject => createPublicKey({ key, format: 'der', type: 'spki' }),
  (key: Buffer): KeyObject => new X509Certificate(key).publicKey,
  (key: Buffer): KeyObject => createPublicKey({ key, format: 'der', type: 'pkcs1' }),
];

export function readPublicKey(value: unknown): KeyObject {
  const key = readKey(value);
  if (key.type === 'public') return key;
  throw new OptionError(
    'is a private key. Give verifiers the public key alone, and the issuer "privateKey"',
  );
}

export function readPrivateKey(value: unknown): KeyObject {
  const key = readKey(value);
  if (key.type === 'private') return key;
  throw new OptionError('is a public key or a certificate, which cannot sign');
}

/** A secret is used byte for byte, since every service must derive the same key from it. */
export function readSecret(value: unknown): KeyObject {
  const isBytes = typeof value === 'string' || types.isUint8Array(value);
  const key = isBytes ? createSecretKey(Buffer.from(value)) : value;
  if (!types.isKeyObject(key) || key.type !== 'secret')
    throw new OptionError('must be a string, bytes or a secret KeyObject');
  if (key.export().includes('-----BEGIN')) {
    throw new OptionError(
      'is a PEM key, which anyone who has it could then sign with. Use "publicKey"',
    );
  }
  algorithmsFor(key);
  return key;
}

/** The algorithms that a key is fit for, the usual one first. Throws for a weak or unusable key. */
export function algorithmsFor(key: KeyObject): Algorithm[] {
  if (key.type === 'secret') {
    const bytes = key.symmetricKeySize ?? 0;
    if (bytes >= MIN_SECRET_BYTES)
      return SIZES.filter((bits) => bits <= bytes * 8).map((bits) => `HS${bits}` as const);
    throw new OptionError(
      `is too weak: it has ${bytes} bytes, and needs ${MIN_SECRET_BYTES} random ones`,
    );
  }
  const type = key.asymmetricKeyType;
  const { modulusLength = 0, namedCurve = '', hashAlgorithm } = key.asymmetricKeyDetails ?? {};
  if (type === 'rsa' || type === 'rsa-pss') {
    if (modulusLength < MIN_RSA_BITS) {
      throw new OptionError(
        `is too weak: it is RSA of ${modulusLength} bits, and needs ${MIN_RSA_BITS}`,
      );
    }
    if (type === 'rsa')
      return (['RS', 'PS'] as const).flatMap((family) =>
        SIZES.map((bits) => `${family}${bits}` as const),
      );
    const bits = SIZES.find((size) => hashAlgorithm === `sha${size}`);
    if (bits) return [`PS${bits}`];
    throw new OptionError(
      'is an RSA-PSS key that names no SHA-2 hash. Use a plain RSA key with PS256',
    );
  }
  // RFC 9864 renames this algorithm from EdDSA to Ed25519, and tokens come with either name.
  if (type === 'ed25519') return ['EdDSA', 'Ed25519'];
  const algorithm = CURVES[namedCurve];
  if (algorithm) return [algorithm];
  throw new OptionError(
    `is of type ${namedCurve || type}. Use RSA, Ed25519, or EC on P-256, P-384 or P-521`,
  );
}

function readKey(value: unknown): KeyObject {
  const key = types.isKeyObject(value) ? value : parseKey(value);
  if (key.type === 'secret') throw new OptionError('is a secret key. Use "secret"');
  algorithmsFor(key);
  return key;
}

function parseKey(value: unknown): KeyObject {
  if (typeof value !== 'string' && !types.isUint8Array(value)) {
    throw new OptionError('must be a string, bytes or a KeyObject');
  }
  const text = typeof value === 'string' ? value : decodeText(value);
  const der = text === undefined ? Buffer.from(value) : derOf(text);
  // Private first: Node would quietly derive a public key from a private one.
  for (const read of [...PRIVATE_READERS, ...PUBLIC_READERS]) {
    try {
      return read(der);
    } catch {
      // It is in one of the other forms, or in none.
    }
  }
  throw new OptionError(
    'is not a key in PEM, DER or base64. Give the contents of the file, whole, and not its path',
  );
}

/** Line ends, quotes and escapes vary with where a key was kept; the base64 between them does not. */
function derOf(text: string): Buffer {
  const unescaped = text.replace(/\\+[nr]/g, '\n');
  if (/ENCRYPTED/.test(unescaped)) {
    throw new OptionError('is encrypted. Pass createPrivateKey({ key, passphrase }) instead');
  }
  if (/^\W*(ssh-|ecdsa-sha2-)|BEGIN OPENSSH/.test(unescaped)) {
    throw new OptionError('is in OpenSSH format. Make a PEM pair with `nestwire keygen`');
  }
  const block = [...unescaped.matchAll(PEM_BLOCK)].find(([, label]) => label !== 'EC PARAMETERS');
  const bytes = Buffer.from((block?.[2] ?? unescaped).replace(/[\s"']/g, ''), 'base64');
  // A whole PEM file in base64, as in a Kubernetes secret.
  return !block && bytes.includes('-----BEGIN') ? derOf(bytes.toString()) : bytes;
}
