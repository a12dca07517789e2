import {
  createHmac,
  createPublicKey,
  generateKeyPairSync,
  type KeyObject,
  randomBytes,
  X509Certificate,
} from 'node:crypto';
import { createServer } from 'node:http';
import { TokenService, WireAuthModule } from 'nestwire/auth';
import { describe, expect, onTestFinished, test } from 'vitest';
import { readPrivateKey, readPublicKey } from '../../packages/auth/keys/key-material.js';
import { logs } from '../support/apps.js';
import { makeCertificate } from '../support/certificates.js';
import { HOST, listen } from '../support/ports.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { until } from '../support/waiting.js';
import { startGuarded } from './guarded-app.js';

const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 });
const weak = generateKeyPairSync('rsa', { modulusLength: 1024 });
const ec = (namedCurve = 'P-256') => generateKeyPairSync('ec', { namedCurve });
const pemOf = (key: KeyObject, type?: any) =>
  key.export({ type: type ?? (key.type === 'public' ? 'spki' : 'pkcs8'), format: 'pem' });

test.each<[any, any]>([
  ['RS256', rsa],
  ['RS512', rsa],
  ['PS384', rsa],
  ['ES256', ec()],
  ['ES384', ec('P-384')],
  ['ES512', ec('P-521')],
  ['PS256', generateKeyPairSync('rsa-pss', { modulusLength: 2048, hashAlgorithm: 'sha256' })],
  ['EdDSA', generateKeyPairSync('ed25519')],
  ['HS256', { secret: SECRET }],
  ['HS512', { secret: randomBytes(64) }],
])(
  'a token issued with %s is accepted by a service that can only verify',
  async (algorithm, { privateKey, publicKey, secret }) => {
    const issuer = await startGuarded({ privateKey, secret, algorithms: [algorithm] });
    const { accessToken } = await issuer.app.get(TokenService).issue({ sub: 'u' });
    expect(JSON.parse(Buffer.from(accessToken.split('.')[0], 'base64url').toString()).alg).toBe(
      algorithm,
    );
    expect(
      await (await startGuarded({ publicKey, secret })).statusOf('me', `Bearer ${accessToken}`),
    ).toBe(200);
  },
);

test("algorithms are pinned to the key's type, and to the option", async () => {
  const publicKey = pemOf(rsa.publicKey);
  const { statusOf } = await startGuarded({ publicKey, algorithms: ['RS256'] });
  const unsigned = tokenFor('u')
    .slice(7)
    .replace(/\.[^.]+$/, '');
  const signedWithPublicKey = `Bearer ${unsigned}.${createHmac('sha256', publicKey).update(unsigned).digest('base64url')}`;
  const tokens = [
    signedWithPublicKey,
    ...(['PS256', 'RS256'] as const).map((algorithm) =>
      tokenFor('u', {}, rsa.privateKey, { algorithm }),
    ),
  ];
  expect(await Promise.all(tokens.map((token) => statusOf('me', token)))).toEqual([401, 401, 200]);
});

test.each<[string, (pem: string) => unknown]>([
  ['PEM', (pem) => pem],
  ['CRLF and a byte-order mark', (pem) => `\ufeff${pem.replaceAll('\n', '\r\n')}`],
  ['a UTF-16 file', (pem) => Buffer.from(`\ufeff${pem}`, 'utf16le')],
  [
    'escapes and quotes from an environment variable',
    (pem) => JSON.stringify(pem.replaceAll('\n', '\r\n')),
  ],
  ['one line', (pem) => pem.replaceAll('\n', ' ')],
  ['indented YAML', (pem) => pem.replace(/^/gm, '    ')],
  ['bare base64', (pem) => pem.replace(/-----.*-----/g, '')],
  ['DER', (pem) => Buffer.from(pem.replace(/-----.*-----/g, ''), 'base64')],
  ['a file in base64', (pem) => Buffer.from(pem).toString('base64')],
])('a key loads from %s', async (_, keep) => {
  const { cert } = await makeCertificate('issuer');
  const pair = ec();
  const publics = [
    pemOf(rsa.publicKey),
    pemOf(rsa.publicKey, 'pkcs1'),
    pemOf(pair.publicKey),
    cert,
  ].map((pem) => readPublicKey(keep(pem)));
  const privates = [
    pemOf(rsa.privateKey),
    pemOf(rsa.privateKey, 'pkcs1'),
    pemOf(pair.privateKey, 'sec1'),
  ].map((pem) => readPrivateKey(keep(pem)));
  const expected = [
    rsa.publicKey,
    rsa.publicKey,
    pair.publicKey,
    new X509Certificate(cert).publicKey,
  ].map((key) => pemOf(key));
  expect(publics.map((key) => pemOf(key))).toEqual(expected);
  expect(privates.map((key) => pemOf(createPublicKey(key)))).toEqual(expected.slice(0, 3));
});

test.each<[any, string]>([
  [{ publicKey: undefined }, 'all undefined'],
  [{ secret: SECRET, publicKey: rsa.publicKey }, 'give one of'],
  [{ secret: 'hunter2' }, '"secret" is too weak: it has 7 bytes'],
  [{ secret: pemOf(rsa.publicKey) }, 'is a PEM key'],
  [{ secret: SECRET, algorithms: ['HS512'] }, 'among HS256, HS384'],
  [{ publicKey: weak.publicKey }, 'RSA of 1024 bits'],
  [{ publicKey: pemOf(rsa.privateKey) }, 'is a private key'],
  [{ privateKey: pemOf(rsa.publicKey) }, 'cannot sign'],
  [{ publicKey: ec().publicKey, privateKey: ec().privateKey }, 'not a pair'],
  [{ publicKey: ec('secp256k1').publicKey }, 'secp256k1'],
  [{ publicKey: generateKeyPairSync('ed448').publicKey }, 'ed448'],
  [{ publicKey: './hunter2.pem' }, 'not its path'],
  [{ publicKey: pemOf(rsa.publicKey).slice(0, 200) }, 'is not a key'],
  [{ publicKey: 'ssh-rsa AAAAB3' }, 'OpenSSH'],
  [
    {
      privateKey: rsa.privateKey.export({
        type: 'pkcs8',
        format: 'pem',
        cipher: 'aes-128-cbc',
        passphrase: 'x',
      }),
    },
    'is encrypted',
  ],
  [{ publicKey: rsa.publicKey, algorithms: ['HS256'] }, '"algorithms"'],
  [{ jwksUri: 'file:///keys' }, '"jwksUri"'],
  [{ secret: SECRET, issuer: '' }, '"issuer"'],
])('a weak or unusable key fails at start-up with the cause (%#)', (options, cause) => {
  expect(() => WireAuthModule.forRoot(options)).toThrow(cause);
  expect(() => WireAuthModule.forRoot(options)).not.toThrow('hunter2');
});

describe('with jwksUri', () => {
  async function start(options = {}) {
    const source = { keys: {} as Record<string, KeyObject>, status: 200, fetches: 0 };
    const server = createServer((_, response) => {
      source.fetches++;
      const keys = Object.entries(source.keys).map(([kid, key]) => ({
        ...key.export({ format: 'jwk' }),
        kid,
      }));
      response.writeHead(source.status, { connection: 'close' }).end(JSON.stringify({ keys }));
    });
    onTestFinished(() => void server.close());
    const { client, statusOf } = await startGuarded({
      jwksUri: `http://${HOST}:${await listen(server)}/keys`,
      ...options,
    });
    const rpcStatus = (authorization: string) =>
      client.call('me', null, { headers: { authorization } }).then(
        () => 200,
        (error) => error.statusCode,
      );
    return { source, statusOf, rpcStatus };
  }
  const next = ec();
  const oldToken = tokenFor('u', {}, rsa.privateKey, { algorithm: 'RS256', keyid: 'old' });
  const newToken = tokenFor('u', {}, next.privateKey, { algorithm: 'ES256', keyid: 'new' });

  test('keys are fetched once, and unknown key ids do not make it fetch again at once', async () => {
    const { source, statusOf } = await start();
    source.keys = { old: rsa.publicKey };
    const tokens = [
      oldToken,
      oldToken,
      newToken,
      tokenFor('u', {}, SECRET, { keyid: 'old' }),
      'Bearer junk',
    ];
    for (const [index, token] of tokens.entries())
      expect(await statusOf('me', token)).toBe(index < 2 ? 200 : 401);
    expect(source.fetches).toBe(1);
  });

  test('a new key is picked up, and cached tokens of a withdrawn one stop working', async () => {
    const { source, rpcStatus } = await start({ jwksCooldownMs: 20 });
    source.keys = { old: rsa.publicKey };
    for (let count = 0; count < 3; count++) expect(await rpcStatus(oldToken)).toBe(200);
    source.keys = { new: next.publicKey };
    await until(async () => (await rpcStatus(newToken)) === 200);
    expect(await rpcStatus(oldToken)).toBe(401);
  });

  test('a withdrawn key stops working when the cache runs out', async () => {
    const { source, rpcStatus } = await start({ jwksCacheMs: 300 });
    source.keys = { old: rsa.publicKey };
    for (let count = 0; count < 3; count++) expect(await rpcStatus(oldToken)).toBe(200);
    source.keys = {};
    await until(async () => (await rpcStatus(oldToken)) === 401);
  });

  test('a weak key in the set is passed over for a token with no kid', async () => {
    const { source, statusOf } = await start();
    source.keys = { weak: weak.publicKey, old: rsa.publicKey };
    const options = { algorithm: 'RS256', allowInsecureKeySizes: true } as const;
    expect(await statusOf('me', tokenFor('u', {}, rsa.privateKey, options))).toBe(200);
    expect(await statusOf('me', tokenFor('u', {}, weak.privateKey, options))).toBe(401);
  });

  test('while the source is down, or has a weak key, the answer is 503', async () => {
    const { source, statusOf, rpcStatus } = await start();
    source.keys = { old: rsa.publicKey, weak: weak.publicKey };
    source.status = 500;
    for (let count = 0; count < 10; count++) expect(await statusOf('me', oldToken)).toBe(503);
    expect([source.fetches < 5, logs[1]]).toEqual([true, expect.stringContaining('answered 500')]);
    source.status = 200;
    await until(async () => (await rpcStatus(oldToken)) === 200);
    expect(
      await statusOf(
        'me',
        tokenFor('u', {}, weak.privateKey, {
          algorithm: 'RS256',
          keyid: 'weak',
          allowInsecureKeySizes: true,
        }),
      ),
    ).toBe(503);
  });
});
