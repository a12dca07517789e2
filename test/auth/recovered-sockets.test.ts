// With `connectionStateRecovery`, socket.io gives a client that reconnects its rooms back, and runs no middleware.
import { once } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { SubscribeMessage, WebSocketGateway, WebSocketServer } from '@nestjs/websockets';
import { MemorySessionStore, Public, TokenService, WireAuthModule } from 'nestwire/auth';
import { io } from 'socket.io-client';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startHttp } from '../support/apps.js';
import { SECRET } from '../support/tokens.js';

async function startChat() {
  @WebSocketGateway({ connectionStateRecovery: {} })
  class Gateway {
    @WebSocketServer() server: any;

    @SubscribeMessage('signIn') @Public() signIn(socket: object, token: string) {
      Object.assign(socket, { authorization: `Bearer ${token}` });
      return true;
    }

    @SubscribeMessage('join') join(socket: any) {
      socket.data.name = 'Ann';
      socket.join('private');
      return true;
    }
  }
  const sessions = new MemorySessionStore();
  const { app } = await startHttp({
    imports: [WireAuthModule.forRoot({ secret: SECRET, endStreamsAtExpiry: true, sessions })],
    providers: [Gateway],
  });
  const { server } = app.get(Gateway);
  const tokens = app.get(TokenService);
  const pair = await tokens.issue({ sub: 'ann' });
  const url = await app.getUrl();
  // An adapter that several instances share keeps a session in serialised form.
  const { adapter } = server.sockets;
  const persist = adapter.persistSession.bind(adapter);
  adapter.persistSession = (session: object) => persist(JSON.parse(JSON.stringify(session)));
  vi.useFakeTimers({ toFake: ['Date', 'setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());

  async function connect(auth: object = {}) {
    const client: any = io(url, { auth, transports: ['websocket'], reconnection: false });
    onTestFinished(() => void client.close());
    await once(client, 'connect');
    return client;
  }

  /** Resolves to the server's new socket, once its token has had time to be checked. */
  async function loseLink(client: any, meanwhile: () => unknown) {
    // A client can recover only once it has had a broadcast.
    server.emit('news');
    await once(client, 'news');
    const lost = once(server.sockets.sockets.get(client.id), 'disconnect');
    client.io.engine.close();
    await lost;
    await nextTurn();
    await meanwhile();
    const back = Promise.all([once(server, 'connection'), once(client, 'connect')]);
    client.connect();
    const [[socket]] = await back;
    expect(socket.recovered).toBe(true);
    await vi.advanceTimersByTimeAsync(2500);
    return socket;
  }

  const signOut = () => tokens.signOut(pair.refreshToken);
  return { connect, loseLink, tokens, token: pair.accessToken, signOut };
}

test('a recovered socket is closed if its user has signed out meanwhile', async () => {
  const { connect, loseLink, token, signOut } = await startChat();
  const client = await connect({ token });
  await client.emitWithAck('join');
  expect((await loseLink(client, signOut)).connected).toBe(false);
});

test('one that signed in by a message lasts until that token expires, and keeps its data', async () => {
  const { connect, loseLink, token } = await startChat();
  const client = await connect();
  await client.emitWithAck('signIn', token);
  await client.emitWithAck('join');
  const socket = await loseLink(client, () => undefined);
  expect(socket.connected).toBe(true);
  expect(socket.data).toEqual({ name: 'Ann' });
  vi.setSystemTime(Date.now() + 3_600_000);
  await vi.advanceTimersByTimeAsync(2500);
  expect(socket.connected).toBe(false);
});

test('one that comes back with a new token stays open', async () => {
  const { connect, loseLink, tokens, token, signOut } = await startChat();
  const client = await connect({ token });
  await client.emitWithAck('join');
  const socket = await loseLink(client, async () => {
    await signOut();
    client.auth = { token: (await tokens.issue({ sub: 'ann' })).accessToken };
  });
  expect(socket.connected).toBe(true);
});

test('one that never had a good token stays open', async () => {
  const { connect, loseLink, token, signOut } = await startChat();
  await signOut();
  const client = await connect({ token });
  expect((await loseLink(client, () => undefined)).connected).toBe(true);
});
