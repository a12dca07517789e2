// What Fastify is given for a route's result. The order matters: no patch is installed before the first test.
import { Readable } from 'node:stream';
import { Controller, Get, UseInterceptors } from '@nestjs/common';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { streamResponse, WireError } from 'nestwire';
import { mergeMap, type Observable } from 'rxjs';
import { expect, test } from 'vitest';
import { startHttp } from '../support/apps.js';

const stream = () => streamResponse(Readable.from([1]));

@Controller()
class Routes {
  @Get('direct') direct() {
    return stream();
  }
  @Get('intercepted')
  @UseInterceptors({
    intercept: (_, next): Observable<unknown> => next.handle().pipe(mergeMap(stream)),
  })
  intercepted() {}
  @Get('error') error() {
    return new WireError({ message: 'No', statusCode: 503 });
  }
}

test.each([
  ['in a process with no client', '/direct', false],
  ['from an interceptor', '/intercepted', false],
  ['after a hook has assigned request.headers', '/direct', true],
])("streamResponse sets @fastify/compress's switch %s", async (_, path, assignsHeaders) => {
  const adapter = new FastifyAdapter({ forceCloseConnections: true });
  let seen: unknown[] = [];
  adapter.getInstance().addHook('onRequest', async (request) => {
    if (assignsHeaders) request.headers = { 'x-tenant': 'a' };
  });
  adapter.getInstance().addHook('onSend', async ({ headers }) => {
    seen = [headers['x-no-compression'], 'host' in headers, 'x-tenant' in headers];
  });
  const { request } = await startHttp({ controllers: [Routes] }, undefined, adapter);
  expect([(await request(path)).body, seen]).toEqual(['1\n', ['1', true, assignsHeaders]]);
});

test('a returned WireError is a body, with no patch in place when its route began', async () => {
  const adapter = new FastifyAdapter({ forceCloseConnections: true });
  const { request } = await startHttp({ controllers: [Routes] }, undefined, adapter);
  expect(await request('/error')).toMatchObject({ status: 200, body: { statusCode: 503 } });
});
