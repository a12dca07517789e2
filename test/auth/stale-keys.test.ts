// A key server that is down, hangs, or answers with an error page. The clocks move only when told to.
import { generateKeyPairSync } from 'node:crypto';
import { createServer, type ServerResponse } from 'node:http';
import { performance } from 'node:perf_hooks';
import jwt from 'jsonwebtoken';
import type { WireAuthOptions } from 'nestwire/auth';
import { expect, onTestFinished, test, vi } from 'vitest';
import { resolveAuthOptions } from '../../packages/auth/auth-options.js';
import { Outages } from '../../packages/auth/outages.js';
import { TokenVerifier } from '../../packages/auth/tokens/token-verifier.js';
import { logs } from '../support/apps.js';
import { HOST, listen } from '../support/ports.js';
import { gate, until } from '../support/waiting.js';

const CACHE_MS = 5000;
const STALE_MS = 60_000;
const ec = () => generateKeyPairSync('ec', { namedCurve: 'P-256' });
const pairs = { known: ec(), other: ec() };
type Name = keyof typeof pairs;
type Answer = (response: ServerResponse, url: string) => unknown;
const down: Answer = (response) => response.writeHead(502).end();
const pass = (ms: number) => void vi.advanceTimersByTime(ms);

async function start(optionsOf: (issuer: string) => WireAuthOptions, hasKid = true) {
  vi.useFakeTimers({ toFake: ['Date'] });
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => Date.now());
  onTestFinished(() => {
    clock.mockRestore();
    vi.useRealTimers();
  });
  const publish =
    (kid: Name): Answer =>
    (response, url) => {
      const keys = [{ ...pairs[kid].publicKey.export({ format: 'jwk' }), kid }];
      const body = url === '/keys' ? { keys } : { issuer, jwks_uri: `${issuer}/keys` };
      response.end(JSON.stringify(body));
    };
  const source = { answer: publish('known'), fetches: 0 };
  const server = createServer(({ url }, response) => {
    source.fetches++;
    source.answer(response.setHeader('connection', 'close'), url!);
  });
  onTestFinished(() => server.close().closeAllConnections());
  const issuer: string = `http://${HOST}:${await listen(server)}`;
  const options = { jwksCacheMs: CACHE_MS, jwksStaleMs: STALE_MS, ...optionsOf(issuer) };
  const verifier = await TokenVerifier.open(resolveAuthOptions(options), new Outages());
  const sign = (name: Name, keyid = name) =>
    `Bearer ${jwt.sign({ sub: 'u' }, pairs[name].privateKey, { algorithm: 'ES256', issuer, expiresIn: '1h', ...(hasKid && { keyid }) })}`;
  const statusOf = async (token: string) =>
    Promise.resolve(verifier.verify(token)).then(
      () => 200,
      (error) => error.statusCode,
    );
  return { source, publish, sign, statusOf };
}

test.each<[string, (issuer: string) => WireAuthOptions, boolean]>([
  ['discovery', (issuer) => ({ issuer }), true],
  ['jwksUri', (issuer) => ({ jwksUri: `${issuer}/keys` }), true],
  ['issuers', (issuer) => ({ issuers: [{ issuer }] }), true],
  ['tokens with no kid', (issuer) => ({ issuer }), false],
])('with %s, known keys outlast an outage, and no others', async (_, options, hasKid) => {
  const { source, publish, sign, statusOf } = await start(options, hasKid);
  const token = sign('known');
  expect(await statusOf(token)).toBe(200);
  source.answer = down;
  pass(CACHE_MS);
  for (const each of [token, token, sign('known')]) expect(await statusOf(each)).toBe(200);
  expect(logs).toEqual([expect.stringMatching(/stale keys.* 60 s more.*answered 502/)]);
  expect(await statusOf(sign('other'))).toBe(503);
  expect(await statusOf(sign('other', 'known'))).toBe(hasKid ? 401 : 503);

  source.answer = publish('other');
  pass(1000);
  await until(async () => (await statusOf(sign('other'))) === 200);
  expect(await statusOf(token)).toBe(401);
  source.answer = down;
  pass(CACHE_MS);
  expect([await statusOf(token), await statusOf(sign('other'))]).toEqual([503, 200]);
});

test('a cached token is not verified anew in an outage, and ends with jwksStaleMs', async () => {
  const accept = vi.fn(() => true);
  const { source, sign, statusOf } = await start((issuer) => ({ issuer, accept }));
  const token = sign('known');
  await statusOf(token);
  source.answer = down;
  pass(CACHE_MS + STALE_MS - 1);
  for (let count = 0; count < 10; count++) expect(await statusOf(token)).toBe(200);
  expect(accept).toHaveBeenCalledTimes(3);
  pass(1);
  expect(await statusOf(token)).toBe(503);
});

test('jwksStaleMs is off by default', async () => {
  const { source, sign, statusOf } = await start((issuer) => ({ issuer, jwksStaleMs: undefined }));
  await statusOf(sign('known'));
  source.answer = down;
  pass(CACHE_MS);
  expect(await statusOf(sign('known'))).toBe(503);
});

test('a key set that has moved is found by discovery again', async () => {
  const { source, publish, sign, statusOf } = await start((issuer) => ({ issuer, jwksStaleMs: 0 }));
  await statusOf(sign('known'));
  source.answer = (response, url) => {
    const issuer = `http://${response.req.headers.host}`;
    if (url === '/keys') return response.writeHead(404).end();
    if (url === '/moved') return publish('known')(response, '/keys');
    return response.end(JSON.stringify({ issuer, jwks_uri: `${issuer}/moved` }));
  };
  pass(60_000);
  expect(await statusOf(sign('known'))).toBe(503);
  // Discovery goes on in the background. The limit is by the clock that each try moves.
  await until(async () => {
    pass(1000);
    return (await statusOf(sign('known'))) === 200;
  }, 1_000_000);
});

test('a discovery that is down does not keep the known address from being tried', async () => {
  const { source, publish, sign, statusOf } = await start((issuer) => ({ issuer, jwksStaleMs: 0 }));
  await statusOf(sign('known'));
  source.answer = down;
  pass(60_000);
  await statusOf(sign('known'));
  source.answer = (response, url) => (url === '/keys' ? publish('known') : down)(response, url);
  pass(60_000);
  expect(await statusOf(sign('known'))).toBe(200);
});

test('a server that is only slow is waited for, since it may withdraw the key', async () => {
  const { source, publish, sign, statusOf } = await start((issuer) => ({ issuer }));
  await statusOf(sign('known'));
  const asked = gate<ServerResponse>();
  source.answer = asked.open;
  pass(CACHE_MS);
  const first = statusOf(sign('known'));
  const response = await asked.opened;
  pass(2000);
  const second = statusOf(sign('known'));
  publish('other')(response, '/keys');
  expect(await Promise.all([first, second])).toEqual([401, 401]);
});

test('in an outage, calls do not wait for a server that hangs', async () => {
  const { source, publish, sign, statusOf } = await start((issuer) => ({ issuer }));
  await statusOf(sign('known'));
  source.answer = down;
  pass(CACHE_MS);
  await statusOf(sign('known'));
  const asked = gate<ServerResponse>();
  source.answer = asked.open;
  source.fetches = 0;
  pass(1000);
  expect(await statusOf(sign('known'))).toBe(200);
  pass(1000);
  for (let count = 0; count < 5; count++) expect(await statusOf(sign('known'))).toBe(200);
  // That one fetch is still open, so its answer counts.
  publish('other')(await asked.opened, '/keys');
  expect([await statusOf(sign('other')), source.fetches]).toEqual([200, 1]);
});

test.each(
  ['<html>Sorry</html>', '{"error":"Sorry"}', '{"keys":[1]}', 'null', ''].flatMap((page) => [
    { page, path: '/keys' },
    { page, path: undefined },
  ]),
)('a 200 with $page at $path is asked for once a second', async ({ page, path }) => {
  const { source, publish, sign, statusOf } = await start((issuer) =>
    path ? { jwksUri: issuer + path } : { issuer },
  );
  source.answer = (response) => response.end(page);
  for (let count = 0; count < 5; count++) expect(await statusOf(sign('known'))).toBe(503);
  expect([source.fetches, logs[0]]).toEqual([1, expect.stringContaining('answered 200 with')]);
  source.answer = publish('known');
  pass(1000);
  expect(await statusOf(sign('known'))).toBe(200);
  source.answer = (response) => response.end(page);
  pass(CACHE_MS);
  expect(await statusOf(sign('known'))).toBe(200);
});
