// With `endStreamsAtExpiry`, things happen while a token is being checked, or between two checks.
import { once } from 'node:events';
import { Controller, Get, Res } from '@nestjs/common';
import { WsAdapter } from '@nestjs/platform-ws';
import { SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import {
  MemorySessionStore,
  Public,
  TokenService,
  WireAuthModule,
  type WireAuthOptions,
} from 'nestwire/auth';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { startHttp } from '../support/apps.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { gate } from '../support/waiting.js';

const options = { secret: SECRET, endStreamsAtExpiry: true };

function useFakeClock(): void {
  vi.useFakeTimers({ toFake: ['Date', 'setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
}

test('a request that middleware has answered during its check is not watched', async () => {
  const handled = gate();
  @Controller()
  class Routes {
    @Get() route(@Res() _response: unknown) {
      handled.open();
    }
  }
  const sessions = new MemorySessionStore();
  const touch = vi.spyOn(sessions, 'touch');
  const timeOut = (_request: unknown, response: any, next: () => void) => {
    touch.mockImplementationOnce(async () => {
      await once(response.status(503).end(), 'close');
      useFakeClock();
      return true;
    });
    next();
  };
  const { app, request } = await startHttp(
    { imports: [WireAuthModule.forRoot({ ...options, sessions })], controllers: [Routes] },
    (each) => each.use(timeOut),
  );
  const { accessToken } = await app.get(TokenService).issue({ sub: 'u' });
  await request('/', { headers: { authorization: `Bearer ${accessToken}` } });
  await handled.opened;
  await vi.advanceTimersByTimeAsync(2500);
  expect(touch).toHaveBeenCalledOnce();
});

/** Opens a socket with no token, on a fake clock. */
async function openSocket(more: Partial<WireAuthOptions>) {
  let own: WebSocket;
  @WebSocketGateway()
  class Gateway {
    constructor(private readonly tokens: TokenService) {}

    @SubscribeMessage('renew') @Public() renew(socket: any, authorization: string) {
      own = Object.assign(socket, { authorization });
      return 'renewed';
    }

    @SubscribeMessage('signIn') @Public() async signIn(socket: any, token: string) {
      await this.tokens.verify(token);
      return this.renew(socket, `Bearer ${token}`);
    }

    @SubscribeMessage('guarded') guarded() {
      return 'joined';
    }

    @SubscribeMessage('verified') @Public() async verified(socket: object) {
      await this.tokens.verify(socket);
      return 'joined';
    }
  }
  const { app } = await startHttp(
    { imports: [WireAuthModule.forRoot({ ...options, ...more })], providers: [Gateway] },
    (each) => each.useWebSocketAdapter(new WsAdapter(each)),
  );
  useFakeClock();
  const socket = new WebSocket((await app.getUrl()).replace('http', 'ws'));
  onTestFinished(() => socket.terminate());
  await once(socket, 'open');
  async function ask(event: string, data?: string): Promise<unknown> {
    socket.send(JSON.stringify({ event, data }));
    return JSON.parse((await once(socket, 'message'))[0]);
  }
  return { ask, tokens: app.get(TokenService), isOpen: () => own.readyState === WebSocket.OPEN };
}

const expiringIn = (seconds: number) => ({ exp: Math.floor(Date.now() / 1000) + seconds });

test.each([
  ['closes at expiry if the check of its next token hangs', 3_600_000, false],
  ['stays open if that check ends just after the expiry', 4000, true],
])('a socket %s', async (_, delayMs, staysOpen) => {
  const accept = ({ isSlow }: any) =>
    !isSlow || new Promise<boolean>((resolve) => setTimeout(resolve, delayMs, true));
  const { ask, isOpen } = await openSocket({ accept });
  await ask('renew', tokenFor('u', expiringIn(4)));
  await vi.advanceTimersByTimeAsync(1000);
  await ask('renew', tokenFor('u', { ...expiringIn(600), isSlow: true }));
  await vi.advanceTimersByTimeAsync(10_000);
  expect(isOpen()).toBe(staysOpen);
});

test.each(['guarded', 'verified'])(
  'a socket is closed if it signs in, sends a %s message and signs out between two checks',
  async (event) => {
    const { ask, tokens, isOpen } = await openSocket({ sessions: new MemorySessionStore() });
    const { accessToken, refreshToken } = await tokens.issue({ sub: 'u' });
    await ask('renew', `Bearer ${accessToken}`);
    expect(await ask(event)).toBe('joined');
    await tokens.signOut(refreshToken);
    await vi.advanceTimersByTimeAsync(2500);
    expect(isOpen()).toBe(false);
  },
);

test('a socket is closed if its handler verifies a bare token, which lapses between two checks', async () => {
  const { ask, tokens, isOpen } = await openSocket({ sessions: new MemorySessionStore() });
  const { accessToken, refreshToken } = await tokens.issue({ sub: 'u' });
  await ask('signIn', accessToken);
  await tokens.signOut(refreshToken);
  await vi.advanceTimersByTimeAsync(2500);
  expect(isOpen()).toBe(false);
});

test('a socket stays open with a token that was verified elsewhere, and lapsed long ago', async () => {
  const { ask, tokens, isOpen } = await openSocket({});
  const authorization = tokenFor('u', expiringIn(2));
  await tokens.verify(authorization);
  await vi.advanceTimersByTimeAsync(60_000);
  await ask('renew', authorization);
  await vi.advanceTimersByTimeAsync(2500);
  expect(isOpen()).toBe(true);
});

test("a socket is closed if its second user signs out between two checks, though the first's token is good", async () => {
  const { ask, tokens, isOpen } = await openSocket({ sessions: new MemorySessionStore() });
  const [ann, bob] = [await tokens.issue({ sub: 'ann' }), await tokens.issue({ sub: 'bob' })];
  await ask('renew', `Bearer ${ann.accessToken}`);
  await vi.advanceTimersByTimeAsync(2500);
  await ask('renew', `Bearer ${bob.accessToken}`);
  await ask('guarded');
  await tokens.signOut(bob.refreshToken);
  await vi.advanceTimersByTimeAsync(2500);
  expect(isOpen()).toBe(false);
});
