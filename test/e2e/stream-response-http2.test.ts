import { once } from 'node:events';
import { connect } from 'node:http2';
import { PassThrough } from 'node:stream';
import { Controller, Get, Res } from '@nestjs/common';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { streamResponse } from 'nestwire';
import { expect, onTestFinished, test } from 'vitest';
import { startHandlers, startHttp } from '../support/apps.js';
import { errorOf, gate } from '../support/waiting.js';

/** Requests a route that sends a provider's stream of `source`. */
async function download(source: PassThrough) {
  const { client } = await startHandlers({ get: () => source });
  @Controller()
  class Exports {
    @Get() get() {
      return streamResponse(client.stream('get', 0));
    }
  }
  return request(Exports);
}

async function request(controller: new () => object) {
  const adapter = new FastifyAdapter({ http2: true });
  const { app } = await startHttp({ controllers: [controller] }, undefined, adapter);
  const session = connect(await app.getUrl());
  onTestFinished(() => session.destroy());
  return session.request();
}

test('over HTTP/2, a stream that fails halfway does not pass for a whole one', async () => {
  const source = new PassThrough({ objectMode: true });
  source.write(1);
  const response = await download(source);
  await once(response, 'data');
  source.destroy(new Error('The database has gone.'));
  await expect(once(response, 'close')).rejects.toMatchObject({ code: 'ERR_HTTP2_STREAM_ERROR' });
});

test('over HTTP/2, a quiet stream is ended if its client has left before it began', async () => {
  const { client } = await startHandlers({ get: () => new PassThrough() });
  const [arrived, ended] = [gate(), gate()];
  let failure: unknown;
  @Controller()
  class Exports {
    @Get() async get(@Res() reply: any) {
      arrived.open();
      await once(reply.raw, 'close');
      failure = await errorOf(streamResponse(client.stream('get', 0)));
      ended.open();
    }
  }
  const response = await request(Exports);
  await arrived.opened;
  response.close();
  await ended.opened;
  expect(failure).toMatchObject({ code: 'CANCELLED' });
});
