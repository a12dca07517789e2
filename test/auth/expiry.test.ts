import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, Get, Sse } from '@nestjs/common';
import { Query, Resolver, Subscription } from '@nestjs/graphql';
import { IoAdapter } from '@nestjs/platform-socket.io';
import { WsAdapter } from '@nestjs/platform-ws';
import { SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import { streamResponse } from 'nestwire';
import { MemorySessionStore, Public, TokenService, WireAuthModule } from 'nestwire/auth';
import { NEVER, startWith } from 'rxjs';
import { io } from 'socket.io-client';
import { describe, expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { controllerOf, startHttp } from '../support/apps.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { errorOf, until } from '../support/waiting.js';
import { SERVERS, startGraphql } from './graphql-app.js';
import { startGuarded } from './guarded-app.js';

const options = { secret: SECRET, endStreamsAtExpiry: true };
/** It lasts between one and two seconds. */
const brief = () => tokenFor('u', { exp: Math.floor(Date.now() / 1000) + 2 });
const quiet = () => NEVER.pipe(startWith({ data: 'first' }));

@Controller()
class Feed {
  @Sse('feed') feed() {
    return quiet();
  }
}

test('streams end at expiry, only with the option, and a slow answer is still given', async () => {
  const controllers = [
    Feed,
    controllerOf({
      quiet,
      upload: async (_, { input }) => {
        for await (const value of input) expect(value).toBe(1);
      },
      slow: () => sleep(2500, 'done'),
    }),
  ];
  const { client, app } = await startGuarded(options, { controllers });
  const plain = await startGuarded({ secret: SECRET }, { controllers });
  const headers = { authorization: brief() };
  const seen: unknown[] = [];
  const unended = plain.client.send('quiet', 0, { headers }).subscribe({
    error: (error) => seen.push(error),
  });
  const input = (async function* () {
    for (let count = 0; count < 200; count++) yield sleep(50, 1);
  })();
  const feed = await fetch(`${await app.getUrl()}/feed`, {
    headers: { ...headers, accept: 'text/event-stream' },
  });
  const [stream, upload, slow] = await Promise.all([
    client.failure('quiet', 0, { headers }),
    client.failure('upload', 0, { headers, input }),
    client.call('slow', 0, { headers }),
    errorOf(feed.text()),
  ]);
  for (const error of [stream, upload])
    expect(error).toMatchObject({
      code: 'UNAUTHENTICATED',
      message: expect.stringContaining('has expired'),
    });
  expect([slow, seen]).toEqual(['done', []]);
  unended.unsubscribe();
});

test('a stream that is quiet until after expiry gives nothing', async () => {
  async function* late() {
    yield await sleep(2500, 'secret');
  }
  @Controller()
  class Late {
    @Get('late') late() {
      return streamResponse(late());
    }
  }
  const controllers = [Late, controllerOf({ never: () => new PassThrough() })];
  const { client, request } = await startGuarded(options, { controllers });
  const headers = { authorization: brief() };
  const [call, route] = await Promise.all([
    client.failure('never', 0, { headers }),
    errorOf(request('/late', { headers })),
  ]);
  expect([call.code, route.message]).toEqual(['UNAUTHENTICATED', 'fetch failed']);
});

test('a stream ends when its session does, and outlasts an outage of the store', async () => {
  const sessions = new MemorySessionStore();
  const controllers = [controllerOf({ quiet })];
  const { client, app } = await startGuarded({ ...options, sessions }, { controllers });
  const tokens = app.get(TokenService);
  const { accessToken, refreshToken } = await tokens.issue({ sub: 'u' });
  const headers = { authorization: `Bearer ${accessToken}` };
  const stream = client.stream('quiet', 0, { headers })[Symbol.asyncIterator]();
  await stream.next();
  sessions.touch = () => (Reflect.deleteProperty(sessions, 'touch'), Promise.reject(new Error()));
  await until(() => !Object.hasOwn(sessions, 'touch'));
  await tokens.signOut(refreshToken);
  expect(await errorOf(stream.next())).toMatchObject({
    message: expect.stringContaining('has been revoked'),
  });
});

test('a subscription with a filter ends at expiry on Mercurius, which runs its guards late', async () => {
  @Resolver()
  class News {
    @Query('any') any() {}
    @Subscription('news', { filter: () => true }) async *news() {
      yield { news: 1 };
      await new Promise(() => undefined);
    }
  }
  const typeDefs = 'type Query { any: Int } type Subscription { news: Int }';
  const { open } = await startGraphql(SERVERS[1], { typeDefs }, [News], options);
  expect(await open({ authorization: brief() })('subscription { news }', Infinity)).toMatchObject([
    { data: { news: 1 } },
    { errors: [{ message: 'The token has expired.' }] },
  ]);
});

test.each(SERVERS)('a subscription on $name ends at expiry, and its source too', async (server) => {
  let isReturned = false;
  @Resolver()
  class News {
    @Query('any') any() {}
    @Subscription('news') news() {
      const events = [{ value: { news: 1 } }];
      const iterator = {
        next: async () => events.pop() ?? new Promise(() => undefined),
        return: async () => ({ done: (isReturned = true) }),
        [Symbol.asyncIterator]: () => iterator,
      };
      return iterator;
    }
  }
  const typeDefs = 'type Query { any: Int } type Subscription { news: Int }';
  const { open } = await startGraphql(server, { typeDefs }, [News], options);
  expect(await open({ authorization: brief() })('subscription { news }', Infinity)).toMatchObject([
    { data: { news: 1 } },
    { errors: [{ message: 'The token has expired.', extensions: { code: 'UNAUTHENTICATED' } }] },
  ]);
  expect(isReturned).toBe(true);
});

describe('a socket', () => {
  @WebSocketGateway()
  class Gateway {
    constructor(private readonly tokens: TokenService) {}

    handleConnection = (socket: any) =>
      this.tokens.verify(socket).catch(() => socket.disconnect?.() ?? socket.close(4000));

    @SubscribeMessage('renew') @Public() renew(socket: any, authorization: string) {
      socket.authorization = authorization;
    }
  }
  async function start(Adapter: any) {
    const { app } = await startHttp(
      { imports: [WireAuthModule.forRoot(options)], providers: [Gateway] },
      (each) => each.useWebSocketAdapter(new Adapter(each)),
    );
    return app.getUrl();
  }

  test('of ws is refused as it connects, or closed at expiry unless it is renewed', async () => {
    const url = (await start(WsAdapter)).replace('http', 'ws');
    const [renewed, refused, expiring] = [brief(), 'Bearer bad', brief()].map((authorization) => {
      const socket = new WebSocket(url, { headers: { authorization } });
      onTestFinished(() => socket.terminate());
      return socket;
    });
    const closed = [refused, expiring].map(async (socket) => (await once(socket, 'close'))[0]);
    await once(renewed, 'open');
    renewed.send(JSON.stringify({ event: 'renew', data: tokenFor('u') }));
    expect(await Promise.all(closed)).toEqual([4000, 4401]);
    await sleep(200);
    expect(renewed.readyState).toBe(WebSocket.OPEN);
  });

  test('of socket.io that only listens is told why, and disconnected', async () => {
    const auth = { token: brief() };
    const socket = io(await start(IoAdapter), { transports: ['websocket'], forceNew: true, auth });
    onTestFinished(() => void socket.close());
    const [[exception]] = await Promise.all(
      ['exception', 'disconnect'].map((event) => once(socket as any, event)),
    );
    expect(exception).toMatchObject({ statusCode: 401, code: 'UNAUTHENTICATED' });
  });
});

test("TokenService.verify keeps the module's rules", async () => {
  const permissions = { resolve: (role: string) => [`${role}:read`] };
  const { app } = await startGuarded({ secret: SECRET, audience: 'shop', permissions });
  const tokens = app.get(TokenService);
  const header = tokenFor('u', { aud: 'shop', roles: ['order'] });
  for (const token of [header, header.slice(7)])
    expect(await tokens.verify(token)).toMatchObject({ sub: 'u', permissions: ['order:read'] });
  for (const token of [undefined, '', tokenFor('u', { aud: 'blog' })])
    expect(await errorOf(tokens.verify(token))).toMatchObject({ statusCode: 401 });
});
