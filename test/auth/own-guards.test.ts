// WireAuthModule beside an app's own guards, and the users that they set.
import {
  Controller,
  type ExecutionContext,
  ForbiddenException,
  Get,
  HttpException,
  Injectable,
  Scope,
  UseGuards,
} from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import {
  ConnectedSocket,
  MessageBody,
  SubscribeMessage,
  WebSocketGateway,
} from '@nestjs/websockets';
import { WireExceptionFilter } from 'nestwire';
import { CurrentUser, RequireRoles, WireAuthModule } from 'nestwire/auth';
import { io } from 'socket.io-client';
import { describe, expect, onTestFinished, test } from 'vitest';
import { clientOf, logs, moduleOf, portOf, startHttp, wireServer } from '../support/apps.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { gate } from '../support/waiting.js';
import { GuardedController } from './guarded-app.js';

const auth = (options = {}) => WireAuthModule.forRoot({ secret: SECRET, ...options });
const ann = tokenFor('ann', { roles: ['clerk'] });
const holderOf = (execution: ExecutionContext) =>
  execution.getArgByIndex(execution.getType() === 'rpc' ? 1 : 0);

describe.each(['imported later', 'useGlobalGuards', 'request-scoped'])('a guard of %s', (way) => {
  async function start(canActivate: (execution: ExecutionContext) => any) {
    @Injectable({ scope: Scope.REQUEST })
    class Scoped {
      canActivate(execution: ExecutionContext) {
        return canActivate(execution);
      }
    }
    const provider =
      way === 'imported later'
        ? { useValue: { canActivate } }
        : { useClass: Scoped, scope: Scope.REQUEST };
    const providers = way === 'useGlobalGuards' ? [] : [{ provide: APP_GUARD, ...provider }];
    const strategy = wireServer();
    const { request } = await startHttp(
      { imports: [auth(), moduleOf({ providers })], controllers: [GuardedController] },
      (app) => {
        app.useGlobalFilters(new WireExceptionFilter());
        if (way === 'useGlobalGuards') app.useGlobalGuards({ canActivate });
        return app.connectMicroservice({ strategy }, { inheritAppConfig: true }).listen();
      },
    );
    const client = clientOf(portOf(strategy));
    const statusesOf = async (name: string, headers: Record<string, string> = {}) => [
      (await request(`/${name}`, { headers })).status,
      await client.call(name, 0, { headers }).then(
        () => 200,
        (error) => error.statusCode,
      ),
    ];
    return { request, statusesOf };
  }

  test('runs once before each refusal, and its 429 goes first', async () => {
    let count = 0;
    const { statusesOf } = await start(async () => {
      if (++count > 8) throw new HttpException('Slow down', 429);
      return true;
    });
    expect(await statusesOf('me')).toEqual([401, 401]);
    expect(await statusesOf('me', { authorization: 'Bearer bad' })).toEqual([401, 401]);
    expect(await statusesOf('staff', { authorization: ann })).toEqual([403, 403]);
    expect(await statusesOf('me', { authorization: ann })).toEqual([200, 200]);
    expect(count).toBe(8);
    expect(await statusesOf('me')).toEqual([429, 429]);
  });

  test.each([
    ['returns false', (user: any) => user?.sub === 'bob'],
    ['fails', (user: any) => user.sub === 'bob'],
    ['throws a 403', () => Promise.reject(new ForbiddenException())],
  ])('that %s without a user leaves the caller its 401', async (_, decide) => {
    const { statusesOf } = await start((execution) => decide(holderOf(execution).user));
    expect(await statusesOf('me')).toEqual([401, 401]);
    expect(await statusesOf('me', { authorization: ann })).toEqual([403, 403]);
    expect(logs).toEqual([]);
  });

  test('can supply a token, but only to a request that has none', async () => {
    const admin = tokenFor('root', { roles: ['admin'] });
    const { request } = await start((execution) => {
      holderOf(execution).headers.authorization = admin;
      return true;
    });
    expect((await request('/sub')).body).toEqual({ sub: 'root' });
    expect((await request('/sub', { headers: { authorization: 'Bearer bad' } })).status).toBe(401);
    expect((await request('/staff', { headers: { authorization: ann } })).status).toBe(403);
  });

  test("can set the handler's user, which admits nobody", async () => {
    const { request, statusesOf } = await start((execution) => {
      holderOf(execution).user = { id: 7, roles: ['admin'] };
      return true;
    });
    const headers = { authorization: ann };
    expect((await request('/me', { headers })).body).toEqual({ id: 7, roles: ['admin'] });
    expect(await statusesOf('staff', headers)).toEqual([403, 403]);
    expect(await statusesOf('me')).toEqual([401, 401]);
    expect(logs).toEqual([]);
  });
});

test('the guard after one that supplies a token judges that user', async () => {
  const fromCookie = (execution: ExecutionContext) => {
    const { headers } = holderOf(execution);
    headers.authorization = headers.cookie;
    return true;
  };
  const isAllowed = (execution: ExecutionContext) => holderOf(execution).user.sub !== 'mallory';
  const { request } = await startHttp(
    { imports: [auth()], controllers: [GuardedController] },
    (app) => app.useGlobalGuards({ canActivate: fromCookie }, { canActivate: isAllowed }),
  );
  const statusOf = async (cookie: string) =>
    (await request('/sub', { headers: { cookie } })).status;
  expect([await statusOf(ann), await statusOf(tokenFor('mallory')), await statusOf('x')]).toEqual([
    200, 403, 401,
  ]);
});

test('a guard can take away the token that the one before it has supplied', async () => {
  const setToken = (token: string | undefined) => ({
    canActivate(execution: ExecutionContext) {
      holderOf(execution).headers.authorization = token;
      return true;
    },
  });
  const { request } = await startHttp(
    { imports: [auth()], controllers: [GuardedController] },
    (app) => app.useGlobalGuards(setToken(ann), setToken(undefined)),
  );
  expect((await request('/me')).status).toBe(401);
});

const loadAccount = {
  canActivate(execution: ExecutionContext) {
    holderOf(execution).user = { id: 7 };
    return true;
  },
};

test.each(['a middleware', 'an earlier global guard', 'a guard ahead of JwtGuard'])(
  'a user that %s has set is replaced with one warning',
  async (who) => {
    const isOnClass = who === 'a guard ahead of JwtGuard';
    @Controller()
    @UseGuards(...(isOnClass ? [loadAccount] : []))
    class Routes {
      @Get() @RequireRoles('clerk') me(@CurrentUser('sub') sub: string) {
        return sub;
      }
    }
    const providers =
      who === 'an earlier global guard' ? [{ provide: APP_GUARD, useValue: loadAccount }] : [];
    const { request } = await startHttp(
      { imports: [auth({ global: !isOnClass })], controllers: [Routes], providers },
      (app) =>
        app.use((incoming: any, _: unknown, next: () => void) => {
          if (who === 'a middleware') incoming.user = { id: 7 };
          next();
        }),
    );
    for (let time = 0; time < 2; time++)
      expect((await request('/', { headers: { authorization: ann } })).body).toBe('ann');
    expect(logs).toEqual([expect.stringContaining("has replaced it with the token's user")]);
  },
);

describe('on a socket', () => {
  async function connect(gateway: any) {
    const { app } = await startHttp({ imports: [auth()], providers: [gateway] }, (each) =>
      // An app that has an adapter only in production passes nothing, and gets Nest's default.
      each.useWebSocketAdapter(undefined),
    );
    const options = { transports: ['websocket'], forceNew: true, auth: { authorization: ann } };
    const socket = io(await app.getUrl(), options);
    onTestFinished(() => void socket.close());
    return socket;
  }

  test("a guard's user reaches the handler of its own message, whatever the next one sets", async () => {
    const isSecondDone = gate();
    const setAccount = {
      async canActivate(execution: ExecutionContext) {
        const [socket, id] = execution.getArgs();
        socket.user = { id, of: socket.user.sub };
        if (id === 1) await isSecondDone.opened;
        return true;
      },
    };
    @WebSocketGateway()
    class Rooms {
      @SubscribeMessage('me') @UseGuards(setAccount) async me(
        @CurrentUser() user: unknown,
        @ConnectedSocket() socket: any,
        @MessageBody() id: number,
      ) {
        await new Promise(setImmediate);
        if (id === 2) isSecondDone.open();
        return [user, socket.user];
      }
    }
    const socket = await connect(Rooms);
    expect(await Promise.all([1, 2].map((id) => socket.emitWithAck('me', id)))).toEqual(
      [1, 2].map((id) => Array(2).fill({ id, of: 'ann' })),
    );
    expect(logs).toEqual([]);
  });

  test('a user from handleConnection is replaced with a warning', async () => {
    @WebSocketGateway()
    class Rooms {
      handleConnection(socket: any) {
        socket.user = { id: 7 };
      }
      @SubscribeMessage('me') me(@CurrentUser('sub') sub: string) {
        return sub;
      }
    }
    expect(await (await connect(Rooms)).emitWithAck('me')).toBe('ann');
    expect(logs).toEqual([expect.stringContaining("has replaced it with the token's user")]);
  });
});
