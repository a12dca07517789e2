// With `endStreamsAtExpiry`, things happen while a token is being checked, or between two checks.
import { once } from 'node:events';
import { Controller, Get, Res } from '@nestjs/common';
import { MemorySessionStore, TokenService, WireAuthModule } from 'nestwire/auth';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startHttp } from '../support/apps.js';
import { SECRET } from '../support/tokens.js';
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
