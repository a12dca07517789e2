// Nest's `instrument` option, which @nestjs/observe uses, puts every provider behind a proxy.
import { once } from 'node:events';
import { Controller, Scope, UseGuards } from '@nestjs/common';
import { Query, ResolveField, Resolver } from '@nestjs/graphql';
import { WsAdapter } from '@nestjs/platform-ws';
import { Test } from '@nestjs/testing';
import { SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import {
  CurrentUser,
  JwtGuard,
  MemorySessionStore,
  PermissionCache,
  Public,
  RequireRoles,
  TokenService,
  WireAuthModule,
} from 'nestwire/auth';
import { connectInMemory } from 'nestwire/testing';
import { firstValueFrom } from 'rxjs';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { logs, startHttp } from '../support/apps.js';
import { SECRET as secret, tokenFor } from '../support/tokens.js';
import { errorOf } from '../support/waiting.js';
import { SERVERS, startGraphql } from './graphql-app.js';
import { Both, GuardedController, startGuarded } from './guarded-app.js';
import { hasInstrumentOption, instanceDecorator, instrumentApps } from './instrument.js';

const ADMIN = tokenFor('ann', { roles: ['admin'] });
const USER = tokenFor('bob');

describe.runIf(await hasInstrumentOption()).each([
  ['outside a trace', false],
  ['within a trace', true],
])('an instrumented app, %s', (_name, isTracing) => {
  const decorate = instanceDecorator(() => isTracing);
  beforeEach(() => instrumentApps(decorate));

  test('starts with no warning, and guards its routes and handlers', async () => {
    const { app, ask, statusOf } = await startGuarded({ secret });
    const { accessToken } = await app.get(TokenService).issue({ sub: 'cy' });
    expect((await ask('sub', `Bearer ${accessToken}`)).body).toEqual({ sub: 'cy' });
    expect([await statusOf('sub'), await statusOf('open')]).toEqual([401, 200]);
    expect([await statusOf('staff', USER), await statusOf('staff', ADMIN)]).toEqual([403, 200]);
    expect(logs).toEqual([]);
  });

  test('does not start if something has taken the guard away', async () => {
    const metadata = { imports: [WireAuthModule.forRoot({ secret })] };
    const removeGuard = (app: any) => app.config.getGlobalGuards().pop();
    await expect(startHttp(metadata, removeGuard)).rejects.toThrow('has not installed its guard');
  });

  test('checks a session once for each request, however many guards ask', async () => {
    const sessions = new MemorySessionStore();
    const touch = vi.spyOn(sessions, 'touch');
    const { app, request } = await startGuarded({ secret, sessions });
    const { accessToken } = await app.get(TokenService).issue({ sub: 'ann', roles: ['admin'] });
    const headers = { authorization: `Bearer ${accessToken}` };
    expect((await request('/staff', { headers })).status).toBe(200);
    expect(touch).toHaveBeenCalledTimes(1);
  });

  test('keeps to the token that it has admitted', async () => {
    const swapToken = {
      canActivate(execution: any) {
        execution.switchToHttp().getRequest().headers.authorization = ADMIN;
        return true;
      },
    };
    @Controller()
    @UseGuards(swapToken)
    class Swapping {
      @Both('staff') @RequireRoles('admin') staff() {}
    }
    const { request } = await startGuarded({ secret }, { controllers: [Swapping] });
    expect((await request('/staff', { headers: { authorization: USER } })).status).toBe(403);
  });

  test('guards a request-scoped controller, and warns of its handler once', async () => {
    @Controller({ scope: Scope.REQUEST })
    class Scoped {
      @Both('staff') @RequireRoles('admin') staff(@CurrentUser('sub') sub: string) {
        return { sub };
      }
    }
    const { ask, statusOf } = await startGuarded({ secret }, { controllers: [Scoped] });
    expect([await statusOf('staff'), await statusOf('staff', USER)]).toEqual([401, 403]);
    const split = tokenFor('cy', { roles: 'Junior admin' });
    expect((await ask('staff', split)).body).toEqual({ sub: 'cy' });
    await ask('staff', split);
    expect(logs).toEqual([expect.stringMatching(/^Scoped\.staff .*give an array/)]);
  });

  test('takes permissions away when the cache is invalidated', async () => {
    let granted = ['order:*'];
    const { app, statusOf } = await startGuarded({
      secret,
      permissions: { resolve: () => granted },
    });
    expect(await statusOf('refund', ADMIN)).toBe(200);
    granted = [];
    await app.get(PermissionCache).invalidate();
    expect(await statusOf('refund', ADMIN)).toBe(403);
  });

  test('asks a token for the list of patterns, and says what each requires', async () => {
    const module = await Test.createTestingModule(
      { imports: [WireAuthModule.forRoot({ secret })], controllers: [GuardedController] },
      { instrument: { instanceDecorator: decorate } },
    ).compile();
    const { client, close } = await connectInMemory(module, { server: { reflection: true } });
    onTestFinished(close);
    expect(await errorOf(client.listPatterns())).toMatchObject({ statusCode: 401 });
    expect(await client.listPatterns({ headers: { authorization: USER } })).toContainEqual(
      expect.objectContaining({ pattern: 'staff', roles: [['admin', 'support']] }),
    );
  });

  test('lets overrideGuard replace the guard', async () => {
    const module = await Test.createTestingModule(
      { imports: [WireAuthModule.forRoot({ secret })], controllers: [GuardedController] },
      { instrument: { instanceDecorator: decorate } },
    )
      .overrideGuard(JwtGuard)
      .useValue({ canActivate: () => true })
      .compile();
    const { client, close } = await connectInMemory(module);
    onTestFinished(close);
    expect(await firstValueFrom(client.send('staff', 0))).toEqual({ ok: true });
  });

  test("guards a gateway, and closes a socket at its token's expiry", async () => {
    @WebSocketGateway()
    class Gateway {
      @SubscribeMessage('staff') @RequireRoles('admin') staff() {
        return { event: 'staff' };
      }
      @SubscribeMessage('open') @Public() open() {
        return { event: 'open' };
      }
    }
    const { app } = await startHttp(
      {
        imports: [WireAuthModule.forRoot({ secret, endStreamsAtExpiry: true })],
        providers: [Gateway],
      },
      (each) => each.useWebSocketAdapter(new WsAdapter(each)),
    );
    const authorization = tokenFor('bob', { exp: Math.floor(Date.now() / 1000) + 4 });
    const socket = new WebSocket((await app.getUrl()).replace('http', 'ws'), {
      headers: { authorization },
    });
    onTestFinished(() => socket.terminate());
    const events: string[] = [];
    socket.on('message', (data: Buffer) => events.push(JSON.parse(data.toString()).event));
    await once(socket, 'open');
    for (const event of ['staff', 'open']) socket.send(JSON.stringify({ event }));
    expect((await once(socket, 'close'))[0]).toBe(4401);
    expect(events.filter((event) => event !== 'exception')).toEqual(['open']);
  });

  test.each(SERVERS)('leaves no GraphQL field open, on $name', async (server) => {
    @Resolver('Item')
    class Items {
      @Query('item') @Public() item() {
        return {};
      }
      @ResolveField('cost') @RequireRoles('admin') cost() {
        return 7;
      }
    }
    const typeDefs = 'type Item { cost: Int } type Query { item: Item }';
    const { post } = await startGraphql(server, { typeDefs }, [Items]);
    const answers = [undefined, USER, ADMIN].map((token) => post('{ item { cost } }', token));
    const costs = (await Promise.all(answers)).map(({ data }) => data.item.cost);
    expect(costs).toEqual([null, null, 7]);
  });
});
