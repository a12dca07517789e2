import { generateKeyPairSync } from 'node:crypto';
import { Controller, Get } from '@nestjs/common';
import jwt from 'jsonwebtoken';
import {
  CurrentUser,
  MemorySessionStore,
  PermissionCache,
  type TokenPair,
  TokenService,
} from 'nestwire/auth';
import { RedisPermissionVersion, RedisSessionStore } from 'nestwire/redis';
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { RedisServer } from '../support/redis-server.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { until } from '../support/waiting.js';
import { GuardedController, startGuarded } from './guarded-app.js';

const redis = await RedisServer.start();
afterAll(() => redis.close());

const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
const bearer = ({ accessToken }: TokenPair) => `Bearer ${accessToken}`;
const REVOKED = { statusCode: 401 };
const memory = new MemorySessionStore();

@Controller()
class LeavingController {
  constructor(private readonly tokens: TokenService) {}

  @Get('leave')
  leave(@CurrentUser() user: any) {
    return this.tokens.signOut(user);
  }
}

describe.each([
  { name: 'memory', open: () => memory },
  { name: 'Redis', open: () => new RedisSessionStore(redis.connect()) },
])('with sessions in $name', ({ open }) => {
  async function start(options = {}) {
    const names = { issuer: 'id', audience: 'shop' };
    const signIn = await startGuarded({
      ...names,
      privateKey,
      keyId: 'k1',
      sessions: open(),
      ...options,
    });
    const other = await startGuarded({ ...names, publicKey, sessions: open() });
    const statuses = (...pairs: TokenPair[]) =>
      Promise.all(pairs.map((pair) => other.statusOf('me', bearer(pair))));
    return { tokens: signIn.app.get(TokenService), other, statuses };
  }

  test('within refreshReuseMs, two tabs get working pairs, and either can go on', async () => {
    const { tokens, statuses } = await start({ refreshReuseMs: 60_000 });
    const { refreshToken } = await tokens.issue({ sub: 'u' });
    const tabs = await Promise.all([tokens.refresh(refreshToken), tokens.refresh(refreshToken)]);
    const next = await tokens.refresh(tabs[1].refreshToken);
    expect(await statuses(...tabs, next, await tokens.refresh(tabs[0].refreshToken))).toEqual([
      200, 200, 200, 200,
    ]);
    await expect(tokens.refresh(refreshToken)).rejects.toMatchObject(REVOKED);
    expect(await statuses(next)).toEqual([401]);
  });

  test('a token lasts thirty minutes, and only the sign-in service can issue one', async () => {
    const { tokens, other } = await start();
    const pair = await tokens.issue({ sub: 'u', roles: ['a'], exp: 1, sid: 'chosen' });
    const { header, payload } = jwt.decode(pair.accessToken, { complete: true }) as any;
    expect([pair.expiresIn, payload.exp - payload.iat, header.kid]).toEqual([1800, 1800, 'k1']);
    expect((await other.ask('me', bearer(pair))).body).toMatchObject({
      sub: 'u',
      roles: ['a'],
      iss: 'id',
      aud: 'shop',
    });
    await expect(other.app.get(TokenService).issue({ sub: 'u' })).rejects.toThrow('"privateKey"');
    await expect(other.app.get(TokenService).refresh(pair.refreshToken)).rejects.toThrow(
      '"privateKey"',
    );
    await tokens.refresh(pair.refreshToken);
  });

  test('refresh tokens rotate, and the reuse of an old one ends the session everywhere', async () => {
    const { tokens, statuses, other } = await start();
    const first = await tokens.issue({ sub: 'u', roles: ['a'] });
    const second = await tokens.refresh(first.refreshToken);
    expect((await other.ask('me', bearer(second))).body.roles).toEqual(['a']);
    await expect(tokens.refresh(first.refreshToken)).rejects.toMatchObject(REVOKED);
    await expect(tokens.refresh(second.refreshToken)).rejects.toMatchObject(REVOKED);
    expect(await statuses(first, second)).toEqual([401, 401]);
  });

  test('what an access token shows cannot refresh or end the session', async () => {
    const { tokens, statuses } = await start();
    const pair = await tokens.issue({ sub: 'u' });
    const forged = `1.${Buffer.from('u').toString('base64url')}.${(jwt.decode(pair.accessToken) as any).sid}.${'A'.repeat(43)}`;
    for (const text of [forged, pair.accessToken, '', undefined])
      await expect(tokens.refresh(text as string)).rejects.toMatchObject(REVOKED);
    expect(await statuses(pair, { ...pair, accessToken: pair.refreshToken })).toEqual([200, 401]);
  });

  test('a refresh can reload the user, fail without using the token up, or end the session', async () => {
    const { tokens, other, statuses } = await start();
    const first = await tokens.issue({ sub: 'u' });
    await expect(
      tokens.refresh(first.refreshToken, () => Promise.reject(new Error('database'))),
    ).rejects.toThrow('database');
    const second = await tokens.refresh(first.refreshToken, (sub) => ({ sub, roles: ['admin'] }));
    expect(await other.statusOf('staff', bearer(second))).toBe(200);
    await expect(tokens.refresh(second.refreshToken, () => undefined)).rejects.toMatchObject(
      REVOKED,
    );
    expect(await statuses(second)).toEqual([401]);
  });

  test('signing out ends one session, or all of them, though the tokens are cached', async () => {
    const { tokens, statuses, other } = await start();
    const pairs = await Promise.all(['a', 'a', 'a', 'b'].map((sub) => tokens.issue({ sub })));
    expect(await statuses(...pairs)).toEqual([200, 200, 200, 200]);
    await expect(tokens.signOut(undefined as never)).rejects.toMatchObject({ statusCode: 401 });
    await tokens.signOut(pairs[0].refreshToken);
    await tokens.signOut((await other.ask('me', bearer(pairs[1]))).body);
    expect(await statuses(...pairs)).toEqual([401, 401, 200, 200]);
    await tokens.signOutEverywhere('a');
    expect(await statuses(...pairs)).toEqual([401, 401, 401, 200]);
  });

  test('a token with no session is refused', async () => {
    const { other } = await start();
    expect(
      await other.statusOf(
        'me',
        tokenFor('u', { iss: 'id', aud: 'shop' }, privateKey, { algorithm: 'ES256' }),
      ),
    ).toBe(401);
  });
});

test('a call looks its session up once, however many guards it passes', async () => {
  const sessions = new MemorySessionStore();
  const { app, statusOf } = await startGuarded(
    { secret: SECRET, sessions },
    { inheritAppConfig: true },
  );
  const pair = await app.get(TokenService).issue({ sub: 'u', permissions: ['*'] });
  const touch = vi.spyOn(sessions, 'touch');
  expect([await statusOf('refund', bearer(pair)), touch.mock.calls.length]).toEqual([200, 2]);
});

test('without sessions, a sign-out stops the refresh token alone', async () => {
  const { app, statusOf } = await startGuarded({ privateKey });
  const tokens = app.get(TokenService);
  const pair = await tokens.refresh((await tokens.issue({ sub: 'u' })).refreshToken);
  await tokens.signOut(pair.refreshToken);
  await expect(tokens.refresh(pair.refreshToken)).rejects.toMatchObject(REVOKED);
  expect(await statusOf('me', bearer(pair))).toBe(200);
});

test('while the session store is down, the answer is 503', async () => {
  const own = await RedisServer.start();
  onTestFinished(() => own.close());
  const { app, statusOf } = await startGuarded({
    privateKey,
    sessions: new RedisSessionStore(own.connect(), { timeoutMs: 300 }),
  });
  const pair = await app.get(TokenService).issue({ sub: 'u' });
  own.child.kill('SIGSTOP');
  expect([await statusOf('me', bearer(pair)), await statusOf('open')]).toEqual([503, 200]);
  await expect(app.get(TokenService).refresh(pair.refreshToken)).rejects.toMatchObject({
    statusCode: 503,
  });
  own.child.kill('SIGCONT');
  await until(() =>
    app
      .get(TokenService)
      .refresh(pair.refreshToken)
      .catch(() => undefined),
  );
});

test("a role's permissions are cached, and a change reaches every service without a new sign-in", async () => {
  let granted: string[] | undefined;
  const resolve = vi.fn(async (role: string) => (role === 'clerk' ? granted! : []));
  const start = () =>
    startGuarded({
      secret: SECRET,
      permissions: { resolve, version: new RedisPermissionVersion(redis.connect()) },
    });
  const [here, there] = [await start(), await start()];
  const token = tokenFor('u', { roles: ['clerk'], permissions: ['order:read'] });
  expect(await here.statusOf('refund', token)).toBe(503);

  granted = [];
  resolve.mockClear();
  for (const { statusOf } of [here, there, here, there])
    expect(await statusOf('refund', token)).toBe(403);
  expect(resolve).toHaveBeenCalledTimes(2);

  granted = ['order:refund'];
  await here.app.get(PermissionCache).invalidate();
  expect((await here.ask('me', token)).body.permissions).toEqual(['order:read', 'order:refund']);
  await until(
    async () =>
      (await there.request('/refund', { headers: { authorization: token } })).status === 200,
  );

  granted = [];
  await here.app.get(PermissionCache).invalidate();
  expect(await here.statusOf('refund', token)).toBe(403);
});

test('a user whose sub is mapped can still sign out', async () => {
  const mapUser = ({ sub }: any) => ({ sub: `tenant/${sub}` });
  const { app, statusOf } = await startGuarded(
    { privateKey, mapUser, sessions: new MemorySessionStore() },
    { controllers: [GuardedController, LeavingController] },
  );
  const token = bearer(await app.get(TokenService).issue({ sub: 'u' }));
  await fetch(`${await app.getUrl()}/leave`, { headers: { authorization: token } });
  expect(await statusOf('me', token)).toBe(401);
});

test('a rotation that lands after its time limit is undone', async () => {
  const own = await RedisServer.start();
  onTestFinished(() => own.close());
  const store = new RedisSessionStore(own.connect(), { timeoutMs: 300 });
  const session = { sub: 'u', id: 'a', ttlMs: 60_000, refreshHash: 'first', claims: '{}' };
  await store.create(session);
  await store.rotate(session, 'first', 'second');
  own.child.kill('SIGSTOP');
  await expect(store.rotate(session, 'second', 'lost')).rejects.toThrow('did not answer');
  own.child.kill('SIGCONT');
  await until(async () => (await own.admin.info('commandstats')).includes('cmdstat_hset:calls=4'));
  expect(await store.rotate(session, 'second', 'third')).toBe('{}');
});

test('a refresh that is tried again while Redis is frozen comes after the undoing of the first', async () => {
  const own = await RedisServer.start();
  onTestFinished(() => own.close());
  // The first store gives up soon. The second stands for its probe, and waits for as long as it takes.
  const client = own.connect();
  const [hasty, patient] = [300, 30_000].map(
    (timeoutMs) => new RedisSessionStore(client, { timeoutMs }),
  );
  const session = { sub: 'u', id: 'a', ttlMs: 60_000, refreshHash: 'first', claims: '{}' };
  await patient.create(session);
  await patient.touch(session);
  await patient.rotate(session, 'first', 'second');
  own.child.kill('SIGSTOP');
  await expect(hasty.rotate(session, 'second', 'lost')).rejects.toThrow('did not answer');
  const again = patient.touch(session).then(() => patient.rotate(session, 'second', 'third'));
  own.child.kill('SIGCONT');
  expect(await again).toBe('{}');
});
