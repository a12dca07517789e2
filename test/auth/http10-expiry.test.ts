// nginx speaks HTTP/1.0 to an app by default, and there a body ends when its connection closes.
import { once } from 'node:events';
import { connect } from 'node:net';
import { Controller, Get, Res } from '@nestjs/common';
import { WireAuthModule } from 'nestwire/auth';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startHttp } from '../support/apps.js';
import { HOST } from '../support/ports.js';
import { SECRET, tokenFor } from '../support/tokens.js';

test('over HTTP/1.0, a download that is cut off at expiry does not pass for a whole one', async () => {
  @Controller()
  class Routes {
    @Get() download(@Res() response: any) {
      response.write('first');
    }
  }
  const imports = [WireAuthModule.forRoot({ secret: SECRET, endStreamsAtExpiry: true })];
  const { app } = await startHttp({ imports, controllers: [Routes] });
  const expiresAtMs = (Math.floor(Date.now() / 1000) + 600) * 1000;
  vi.useFakeTimers({ toFake: ['Date'], now: expiresAtMs - 10 });
  onTestFinished(() => void vi.useRealTimers());
  const socket = connect(Number(new URL(await app.getUrl()).port), HOST);
  const authorization = tokenFor('ann', { exp: expiresAtMs / 1000 });
  socket.write(`GET / HTTP/1.0\r\nauthorization: ${authorization}\r\n\r\n`);
  await once(socket, 'data');

  vi.setSystemTime(expiresAtMs);
  await expect(once(socket, 'close')).rejects.toMatchObject({ code: 'ECONNRESET' });
});
