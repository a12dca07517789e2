// This test has a file, and so a process, to itself: no patch may be in place when its route begins.
import { Controller, Get } from '@nestjs/common';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { expect, test } from 'vitest';
import { clientOf, startHttp } from '../support/apps.js';
import { freePort } from '../support/ports.js';

test('a returned WireError keeps the status of a Fastify route that makes the first client', async () => {
  const port = await freePort();
  @Controller()
  class Routes {
    @Get() get() {
      return clientOf(port, { connectTimeoutMs: 50 }).failure('any');
    }
  }
  const adapter = new FastifyAdapter({ forceCloseConnections: true });
  const { request } = await startHttp({ controllers: [Routes] }, undefined, adapter);
  const answer = { status: 200, body: { code: 'UNAVAILABLE', statusCode: 503 } };
  expect(await request('/')).toMatchObject(answer);
  expect(await request('/')).toMatchObject(answer);
});
