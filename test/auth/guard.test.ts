import { createSecretKey } from 'node:crypto';
import { Controller, Scope, UseGuards } from '@nestjs/common';
import { ClientTCP, MessagePattern, ServerTCP } from '@nestjs/microservices';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import jwt from 'jsonwebtoken';
import { Idempotent } from 'nestwire';
import {
  CurrentUser,
  JwtGuard,
  Public,
  RequirePermissions,
  RequireRoles,
  WireAuthModule,
} from 'nestwire/auth';
import { firstValueFrom } from 'rxjs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { clientOf, logs, startHttp, startProvider } from '../support/apps.js';
import { record } from '../support/channels.js';
import { freePort, HOST } from '../support/ports.js';
import { ProbeController } from '../support/probe.controller.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { errorOf } from '../support/waiting.js';
import { Both, GuardedController, startGuarded } from './guarded-app.js';

const secret = SECRET;
const seconds = (offset: number) => Math.floor(Date.now() / 1000) + offset;

function moveClock(byMs: number) {
  const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() + byMs);
  onTestFinished(() => clock.mockRestore());
}

describe.each([
  { name: 'Express, without inheritAppConfig', more: () => ({}) },
  {
    name: 'Fastify, with inheritAppConfig',
    more: () => ({ adapter: new FastifyAdapter(), inheritAppConfig: true }),
  },
])('on $name', ({ more }) => {
  test('everything is closed unless it is public', async () => {
    const { ask, statusOf } = await startGuarded({ secret }, more());
    const { status, headers, body } = await ask('me');
    expect([status, headers.get('www-authenticate'), body.message]).toEqual([
      401,
      'Bearer',
      'A bearer token is required.',
    ]);
    expect([
      await statusOf('open'),
      await statusOf('open', 'Bearer junk'),
      await statusOf('me', 'Basic YTpi'),
    ]).toEqual([200, 200, 401]);
  });

  test('the user is on the request, the context and @CurrentUser', async () => {
    const { ask } = await startGuarded({ secret }, more());
    const token = tokenFor(7, { roles: ['a'], tenant: 't' }).replace('Bearer', 'bEARER ');
    for (const name of ['me', 'own'])
      expect((await ask(name, token)).body).toMatchObject({
        sub: '7',
        roles: ['a'],
        permissions: [],
        tenant: 't',
      });
    expect((await ask('sub', token)).body).toEqual({ sub: '7' });
  });

  test('a handler needs all of its permissions, and any of its roles', async () => {
    const { ask, statusOf } = await startGuarded({ secret }, more());
    const grants = [
      ['order:read'],
      ['order:read', 'order:refund'],
      ['order:*'],
      ['*'],
      ['/all'],
      ['order'],
      [],
    ];
    const statuses = await Promise.all(
      grants.map((permissions) => statusOf('refund', tokenFor('u', { permissions }))),
    );
    expect(statuses).toEqual([403, 200, 200, 200, 200, 403, 403]);
    expect(await statusOf('staff', tokenFor('u', { roles: ['support'] }))).toBe(200);
    expect(
      (await ask('staff', tokenFor('u', { roles: ['administrator'], permissions: ['*'] }))).body,
    ).toEqual({
      statusCode: 403,
      error: 'Forbidden',
      message: 'This needs the role admin or support.',
    });
  });
});

test('bad tokens get 401, and are never echoed or logged', async () => {
  const { ask } = await startGuarded({ secret, issuer: 'us', audience: ['shop', 'app'] });
  const good = { iss: 'us', aud: 'app' };
  const [header, payload, signature] = tokenFor('u', good).split('.');
  const encode = (value: object) => Buffer.from(JSON.stringify(value)).toString('base64url');
  expect((await ask('me', [header, payload, signature].join('.'))).status).toBe(200);
  const bad = [
    tokenFor('u', { ...good, exp: seconds(-1) }),
    tokenFor('u', { ...good, nbf: seconds(30) }),
    tokenFor('u', { ...good, iss: 'them' }),
    tokenFor('u', { ...good, aud: 'other' }),
    tokenFor('u', {}),
    tokenFor(undefined, good),
    tokenFor('u', good, `${secret}!`),
    `Bearer ${jwt.sign({ sub: 'u', ...good }, secret)}`,
    `Bearer ${encode({ alg: 'none' })}.${payload}.`,
    // The signature of a token that is in the cache.
    [header, encode({ sub: 'admin', ...good, exp: seconds(99) }), signature].join('.'),
    `${header}.${Buffer.from('not json').toString('base64url')}.${signature}`,
    'Bearer hunter2',
  ];
  for (const token of bad) {
    const { status, headers, body } = await ask('me', token);
    expect([status, headers.get('www-authenticate')]).toEqual([
      401,
      'Bearer error="invalid_token"',
    ]);
    expect(body.message).toMatch(/^The token (is not valid|has expired)\.$/);
  }
  expect(logs).toEqual([]);
});

test('a refusal is not run and not retried, and a token in the payload counts for nothing', async () => {
  const { port } = await startGuarded({ secret });
  const retries = record('nestwire:retry');
  const authorization = tokenFor('u');
  const error = await clientOf(port, { retries: 3 }).failure('me', {
    authorization,
    headers: { authorization },
    user: { sub: 'u' },
  });
  expect([error, retries]).toMatchObject([{ code: 'UNAUTHENTICATED', outcome: 'not-run' }, []]);
});

test('a cached token expires, with the tolerance if there is one', async () => {
  const [strict, lenient] = [
    await startGuarded({ secret }),
    await startGuarded({ secret, clockToleranceMs: 60_000 }),
  ];
  const token = tokenFor('u');
  const statuses = () =>
    Promise.all([strict, lenient].map(({ statusOf }) => statusOf('me', token)));
  expect(await statuses()).toEqual([200, 200]);
  moveClock(630_000);
  expect(await statuses()).toEqual([401, 200]);
  moveClock(60_000);
  expect(await statuses()).toEqual([401, 401]);
});

test('a token is verified once, until ten thousand others have pushed it out', async () => {
  const mapUser = vi.fn(() => ({}));
  const { client } = await startGuarded({ secret, mapUser });
  const key = createSecretKey(Buffer.from(secret));
  const call = (authorization: string) => client.call('sub', null, { headers: { authorization } });
  const token = tokenFor('first');
  for (let count = 0; count < 3; count++) await call(token);
  expect(mapUser).toHaveBeenCalledTimes(1);
  const subs = Array.from({ length: 10_000 }, (_, index) => ({ sub: `user ${index}` }));
  expect(await Promise.all(subs.map(({ sub }) => call(tokenFor(sub, {}, key))))).toEqual(subs);
  await call(token);
  expect(mapUser).toHaveBeenCalledTimes(10_002);
});

test('mapUser adapts other claim shapes', async () => {
  const { ask } = await startGuarded({
    secret,
    mapUser: (claims) => ({
      sub: claims.uid,
      permissions: claims.scope,
      roles: claims.realm?.roles,
    }),
  });
  const token = tokenFor(undefined, {
    uid: 'u',
    scope: 'order:read  order:refund',
    realm: { roles: ['admin', 5] },
  });
  expect((await ask('me', token)).body).toMatchObject({
    sub: 'u',
    permissions: ['order:read', 'order:refund'],
    roles: ['admin'],
  });
});

test('two differently keyed apps, and one with no auth, can share a process and a controller', async () => {
  const other = `another ${secret}`;
  const apps = [await startGuarded({ secret }), await startGuarded({ secret: other })];
  const statuses = (token: string) =>
    Promise.all(apps.map(({ statusOf }) => statusOf('me', token)));
  expect([await statuses(tokenFor('u')), await statuses(tokenFor('u', {}, other))]).toEqual([
    [200, 401],
    [401, 200],
  ]);

  const guarded = await startGuarded({ secret }, { controllers: [ProbeController] });
  const open = await startProvider({ controllers: [ProbeController] });
  expect([
    await guarded.client.failure('echo'),
    await clientOf(open.port).call('echo', 1),
  ]).toMatchObject([{ statusCode: 401 }, 1]);
});

@Controller()
@RequireRoles('staff')
class ByClassController {
  @Both('inherits') inherits() {
    return {};
  }
  @RequirePermissions('b') @Both('adds') @RequirePermissions('a') adds() {
    return {};
  }
  @Both('lifted') @Public() lifted() {
    return {};
  }
  @Both('torn') @Public() @RequirePermissions('a') torn() {
    return {};
  }
}

@Controller()
@Public()
class PublicController {
  @Both('free') free() {
    return {};
  }
  @Both('excepted') @RequirePermissions('a') excepted() {
    return {};
  }
}

@Controller({ scope: Scope.REQUEST })
class ByHandController {
  @Both('bare') bare() {
    return {};
  }
  @Both('by-hand') @UseGuards(JwtGuard) byHand() {
    return {};
  }
}

test.each([true, false])(
  'rules on classes and methods combine, and bring their own guard (global: %s)',
  async (global) => {
    const { statusOf } = await startGuarded(
      { secret, global },
      { controllers: [ByClassController, PublicController, ByHandController] },
    );
    const tokens = [
      undefined,
      tokenFor('u', { permissions: ['a', 'b'] }),
      tokenFor('u', { roles: ['staff'], permissions: ['a'] }),
      tokenFor('u', { roles: ['staff'], permissions: ['a', 'b'] }),
    ];
    const table: Record<string, number[]> = {};
    for (const name of [
      'inherits',
      'adds',
      'lifted',
      'torn',
      'free',
      'excepted',
      'bare',
      'by-hand',
    ]) {
      table[name] = await Promise.all(tokens.map((token) => statusOf(name, token)));
    }
    expect(table).toEqual({
      inherits: [401, 403, 200, 200],
      adds: [401, 403, 403, 200],
      lifted: [200, 200, 200, 200],
      torn: [401, 403, 200, 200],
      free: [200, 200, 200, 200],
      excepted: [401, 200, 200, 200],
      bare: [global ? 401 : 200, 200, 200, 200],
      'by-hand': [401, 200, 200, 200],
    });
  },
);

@Controller()
class HeirController extends PublicController {
  @Both('new') added() {
    return {};
  }
}

test("a subclass does not inherit its base's @Public()", async () => {
  const { statusOf } = await startGuarded({ secret }, { controllers: [HeirController] });
  expect(await statusOf('new')).toBe(401);
});

test('a requirement without the module, or without a name, fails at start-up', async () => {
  await expect(startProvider({ controllers: [GuardedController] })).rejects.toThrow('JwtGuard');
  expect(() => (RequirePermissions as any)()).toThrow('one or more names');
  expect(() => RequireRoles(['admin'] as never)).toThrow('one or more names');
});

test('another transport is denied, unless the handler is public', async () => {
  const port = await freePort();
  const auth = WireAuthModule.forRootAsync({ useFactory: async () => ({ secret }) });
  await startHttp({ imports: [auth], controllers: [GuardedController] }, (app) =>
    app.connectMicroservice({ strategy: new ServerTCP({ host: HOST, port }) }).listen(),
  );
  const client = new ClientTCP({ host: HOST, port });
  onTestFinished(() => client.close());
  expect(
    await errorOf(firstValueFrom(client.send('me', { headers: { authorization: tokenFor('u') } }))),
  ).toMatchObject({ message: 'Forbidden resource' });
  expect(await firstValueFrom(client.send('open', 0))).toEqual({ ok: true });
});

@Controller()
class PayController {
  runs = 0;

  @MessagePattern('pay')
  @Idempotent()
  @RequirePermissions('pay')
  pay(@CurrentUser() user: any) {
    user.note = 'the application may add to its copy';
    return ++this.runs;
  }
}

test('idempotency keys belong to the user, and the guard comes first', async () => {
  const { port } = await startProvider({
    imports: [WireAuthModule.forRoot({ secret })],
    controllers: [PayController],
  });
  const client = clientOf(port);
  const pay = (sub: string, claims = {}) =>
    client
      .call('pay', 1, {
        idempotencyKey: 'k',
        headers: { authorization: tokenFor(sub, { permissions: ['pay'], ...claims }) },
      })
      .catch((error) => error.statusCode);
  const replies = [
    await pay('a'),
    await pay('a', { jti: 'refreshed' }),
    await pay('a', { exp: seconds(-1) }),
    await pay('a', { permissions: [] }),
    await pay('b'),
  ];
  expect(replies).toEqual([1, 1, 401, 403, 2]);
});
