// The token that is checked is the one that is forwarded, wherever it came from.
import { Controller, Get, Req } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { Query, ResolveField, Resolver, Subscription } from '@nestjs/graphql';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { Test } from '@nestjs/testing';
import { ThrottlerGuard, ThrottlerModule } from '@nestjs/throttler';
import {
  CurrentUser,
  JwtGuard,
  OptionalAuth,
  Public,
  RequireRoles,
  WireAuthModule,
} from 'nestwire/auth';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import {
  clientOf,
  controllerOf,
  portOf,
  startHandlers,
  startHttp,
  TestClient,
  wireServer,
} from '../support/apps.js';
import { NEST_MAJOR } from '../support/nest.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { SERVERS, startGraphql } from './graphql-app.js';
import { Both, GuardedController, startGuarded } from './guarded-app.js';

const secret = SECRET;
const [ann, bob] = [tokenFor('ann'), tokenFor('bob')];
const tokenFrom = (request: any) => /token=([^;]+)/.exec(request.headers.cookie)?.[1];
const cookieOf = (authorization: string) => ({ cookie: `token=${authorization.slice(7)}` });

/** A client whose call `echo` gives the header that it forwarded. */
async function echoing() {
  const { client } = await startHandlers(
    { echo: (_, context) => context.getHeaders().get('authorization') ?? 'none' },
    {},
    { forwardAuthorization: true },
  );
  return { provide: TestClient, useValue: client };
}

@Controller()
class Gateway {
  constructor(private readonly next: TestClient) {}

  @Get() async closed(@CurrentUser('sub') sub: string, @Req() request: any) {
    request.headers.authorization = bob;
    return [sub, await this.next.call('echo')];
  }
  @Get('open') @Public() open() {
    return this.next.call('echo');
  }
}

describe.each([
  ['Express', () => undefined],
  ['Fastify', () => new FastifyAdapter()],
])('on %s', (_, adapter) => {
  async function start(options = {}, providers: any[] = [], middleware?: any) {
    const { request } = await startHttp(
      {
        imports: [WireAuthModule.forRoot({ secret, ...options })],
        controllers: [Gateway],
        providers: [await echoing(), ...providers],
      },
      async (app) => middleware && app.use(middleware),
      adapter(),
    );
    return async (path: string, headers: Record<string, string>) =>
      (await request(path, { headers })).body;
  }
  const copyCookie = (request: any) =>
    (request.headers.authorization = `Bearer ${tokenFrom(request)}`);

  test.each<[string, Parameters<typeof start>]>([
    ['tokenFrom', [{ tokenFrom }]],
    ['middleware', [{}, [], (request: any, __: any, next: any) => (copyCookie(request), next())]],
    [
      'a guard',
      [
        {},
        [
          {
            provide: APP_GUARD,
            useValue: { canActivate: (call: any) => Boolean(copyCookie(call.getArgByIndex(0))) },
          },
        ],
      ],
    ],
  ])('a token that %s takes from a cookie is checked and forwarded', async (__, settings) => {
    const get = await start(...settings);
    for (const headers of [cookieOf(ann), { ...cookieOf(ann), authorization: bob }]) {
      expect(await get('/', headers)).toEqual(['ann', ann]);
      expect(await get('/open', headers)).toBe(ann);
    }
    expect(await get('/', { cookie: 'token=bad', authorization: bob })).toMatchObject({
      statusCode: 401,
    });
  });

  test('the header is read where tokenFrom gives nothing, and no password goes on', async () => {
    const get = await start({ tokenFrom });
    expect(await get('/', { authorization: ann })).toEqual(['ann', ann]);
    expect(await get('/open', { authorization: 'Basic YTpi' })).toBe('none');
  });
});

test('a provider forwards no password either', async () => {
  const next = (await echoing()).useValue;
  const { client } = await startHandlers({ hop: () => next.send('echo', 0) });
  expect(await client.call('hop', 0, { headers: { authorization: 'Basic YTpi' } })).toBe('none');
});

describe.each(SERVERS)('with $name', (server) => {
  let next: TestClient;
  const echo = () => next.call('echo');
  @Resolver('Hop')
  class Hops {
    @Query('hop') async hop() {
      return { first: await echo() };
    }
    @Subscription('hops', { resolve: async (hop: object) => ({ ...hop, resolved: await echo() }) })
    async *hops() {
      await echo();
      yield { first: await echo() };
    }
    @ResolveField('field') async field() {
      await echo();
      return echo();
    }
  }
  async function start(graphql = {}, options = {}) {
    next = (await echoing()).useValue;
    const typeDefs = `
      type Hop { first: String, resolved: String, field: String, plain: String }
      type Query { hop: Hop }
      type Subscription { hops: Hop }`;
    const resolvers = { Hop: { plain: echo } };
    return startGraphql(server, { typeDefs, resolvers, ...graphql }, [Hops], options);
  }
  const SUBSCRIPTION = 'subscription { hops { first resolved field plain } }';
  const forwardedIn = ({ data }: any) => [...new Set(Object.values(data.hop ?? data.hops))];

  test("a subscription's generator, resolve function and fields forward its own token", async () => {
    const { connect } = await start();
    const results = await Promise.all([ann, bob].map((token) => connect(token)(SUBSCRIPTION)));
    expect(results.map(forwardedIn)).toEqual([[ann], [bob]]);
  });

  test('a cookie serves an operation and a socket', async () => {
    const { post, open } = await start({}, { tokenFrom });
    expect(forwardedIn(await post('{ hop { first field } }', bob, cookieOf(ann)))).toEqual([ann]);
    expect(forwardedIn((await open({}, cookieOf(ann))(SUBSCRIPTION, 1))[0])).toEqual([ann]);
  });

  test.runIf(server.name === 'Apollo')(
    'a request that the context makes up serves too',
    async () => {
      const context = ({ req, connectionParams }: any) => ({
        req: { headers: { authorization: (req?.headers ?? connectionParams)['x-token'] } },
      });
      const { post, open } = await start({ context });
      const headers = { 'x-token': ann };
      expect(forwardedIn(await post('{ hop { first field plain } }', bob, headers))).toEqual([ann]);
      expect(forwardedIn((await open(headers)(SUBSCRIPTION, 1))[0])).toEqual([ann]);
    },
  );
});

const holderOf = (call: any) => call.getArgByIndex(call.getType() === 'http' ? 0 : 1);

describe("the application's own global guard", () => {
  test('sees the user, and may add to it, with the token checked once', async () => {
    const accept = vi.fn(() => true);
    const canActivate = (call: any) => {
      const holder = holderOf(call);
      if (holder.user) holder.user = { ...holder.user, tenant: `of ${holder.user.sub}` };
      return true;
    };
    const { ask, request, statusOf } = await startGuarded(
      { secret, accept },
      { providers: [{ provide: APP_GUARD, useValue: { canActivate } }], inheritAppConfig: true },
    );
    await request('/me', { headers: { authorization: ann } });
    expect((await ask('me', ann)).body.tenant).toBe('of ann');
    expect([await statusOf('me'), await statusOf('staff', ann)]).toEqual([401, 403]);
    expect(accept).toHaveBeenCalledOnce();
  });

  // The throttler in use needs the newest Nest.
  test.runIf(NEST_MAJOR === 12)('counts the calls that are then refused', async () => {
    const { request } = await startHttp({
      imports: [
        WireAuthModule.forRoot({ secret }),
        ThrottlerModule.forRoot([{ limit: 2, ttl: 1e6 }]),
      ],
      controllers: [GuardedController],
      providers: [{ provide: APP_GUARD, useClass: ThrottlerGuard }],
    });
    const statuses = [];
    for (const authorization of ['Bearer bad', 'Bearer bad', ann])
      statuses.push((await request('/me', { headers: { authorization } })).status);
    expect(statuses).toEqual([401, 401, 429]);
  });
});

test.each([true, false])('@OptionalAuth admits guests, with global: %s', async (global) => {
  @Controller()
  @RequireRoles('admin')
  class Shop {
    @Both('list') @OptionalAuth() list(@CurrentUser('sub') sub?: string) {
      return { sub: sub ?? 'guest' };
    }
    @Both('both') @OptionalAuth() @RequireRoles('admin') both() {}
  }
  const { ask, statusOf } = await startGuarded({ secret, global }, { controllers: [Shop] });
  expect([(await ask('list')).body, (await ask('list', ann)).body]).toEqual([
    { sub: 'guest' },
    { sub: 'ann' },
  ]);
  for (const bad of ['Bearer bad', tokenFor('u', { exp: 1 })])
    expect(await statusOf('list', bad)).toBe(401);
  expect([await statusOf('both'), await statusOf('both', ann)]).toEqual([401, 403]);
});

describe.each(['overrideGuard', 'overrideProvider'] as const)('%s(JwtGuard)', (override) => {
  class StandIn {
    canActivate(call: any) {
      holderOf(call).user = { sub: 'stand-in' };
      return call.getHandler().name !== 'me';
    }
  }
  test.each([
    ['useValue', new StandIn()],
    ['useClass', StandIn],
  ] as const)('with %s replaces the whole check', async (use, standIn) => {
    const tenant = { canActivate: (call: any) => holderOf(call).user !== undefined };
    const builder = Test.createTestingModule({
      imports: [WireAuthModule.forRoot({ secret })],
      controllers: [GuardedController, controllerOf({})],
      providers: [{ provide: APP_GUARD, useValue: tenant }],
    });
    const app = (await builder[override](JwtGuard)[use](standIn).compile()).createNestApplication();
    onTestFinished(() => app.close());
    const strategy = wireServer();
    await app.connectMicroservice({ strategy }).listen();
    await app.listen(0, '127.0.0.1');
    const [client, url] = [clientOf(portOf(strategy)), await app.getUrl()];
    expect([await client.call('sub'), await client.call('staff')]).toEqual([
      { sub: 'stand-in' },
      { ok: true },
    ]);
    const statuses = ['sub', 'staff', 'me'].map(
      async (path) => (await fetch(`${url}/${path}`)).status,
    );
    expect(await Promise.all(statuses)).toEqual([200, 200, 403]);
    expect(await (await startGuarded({ secret })).statusOf('staff')).toBe(401);
  });
});
