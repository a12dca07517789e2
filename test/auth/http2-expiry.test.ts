import { once } from 'node:events';
import { connect } from 'node:http2';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { Controller, Get, Res } from '@nestjs/common';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { WireAuthModule } from 'nestwire/auth';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startHttp } from '../support/apps.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { until } from '../support/waiting.js';

test('over HTTP/2, a download that is cut off at expiry does not pass for a whole one', async () => {
  const exp = Math.floor(Date.now() / 1000) + 600;
  vi.useFakeTimers({ toFake: ['Date'], now: exp * 1000 - 10 });
  onTestFinished(() => void vi.useRealTimers());
  @Controller()
  class Routes {
    @Get() download(@Res() reply: any) {
      reply.raw.write('first');
    }
  }
  const imports = [WireAuthModule.forRoot({ secret: SECRET, endStreamsAtExpiry: true })];
  const adapter = new FastifyAdapter({ http2: true });
  const { app } = await startHttp({ imports, controllers: [Routes] }, undefined, adapter);
  const session = connect(await app.getUrl());
  onTestFinished(() => session.destroy());
  const download = session.request({ authorization: tokenFor('ann', { exp }) });
  await once(download, 'data');

  vi.setSystemTime(exp * 1000);
  await expect(once(download, 'close')).rejects.toMatchObject({ code: 'ERR_HTTP2_STREAM_ERROR' });
});

/** Over HTTP/2, requests a route that calls `answer` once the token's expiry has been noticed. */
async function answerAfterExpiry(answer: (reply: any) => void): Promise<string> {
  const exp = Math.floor(Date.now() / 1000) + 600;
  vi.useFakeTimers({ toFake: ['Date'], now: exp * 1000 - 10 });
  onTestFinished(() => void vi.useRealTimers());
  @Controller()
  class Routes {
    @Get() async slow(@Res() reply: any) {
      const { write } = reply.raw;
      vi.setSystemTime(exp * 1000);
      await until(() => reply.raw.write !== write);
      answer(reply);
    }
  }
  const imports = [WireAuthModule.forRoot({ secret: SECRET, endStreamsAtExpiry: true })];
  const adapter = new FastifyAdapter({ http2: true });
  const { app } = await startHttp({ imports, controllers: [Routes] }, undefined, adapter);
  const session = connect(await app.getUrl());
  onTestFinished(() => session.destroy());
  return text(session.request({ authorization: tokenFor('ann', { exp }) }));
}

test.each([
  ['a short one', 'paid', (reply: any, body: string) => reply.send(body)],
  ['a long one', 'paid'.repeat(100_000), (reply: any, body: string) => reply.send(body)],
  ['one given to `end`', 'paid', (reply: any, body: string) => reply.raw.end(body)],
])('over HTTP/2, a single answer outlasts its token: %s', async (_, body, send) => {
  expect(await answerAfterExpiry((reply) => send(reply, body))).toBe(body);
});

test.each([
  ["Node's", () => Readable.from(['secret'])],
  ['a web stream', () => new Response('secret').body],
  ['a Response', () => new Response('secret')],
])('over HTTP/2, a stream that begins after expiry is cut off: %s', async (_, open) => {
  await expect(answerAfterExpiry((reply) => reply.send(open()))).rejects.toMatchObject({
    code: 'ERR_HTTP2_STREAM_ERROR',
  });
});
