// The request header that turns @fastify/compress off. The order matters: only the last tests make a client.
import { once } from 'node:events';
import { connect } from 'node:http2';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { Controller, Get, Res, UseInterceptors } from '@nestjs/common';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { streamResponse } from 'nestwire';
import { mergeMap, type Observable } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { clientOf, startHttp } from '../support/apps.js';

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
  @Get('own') async own(@Res() reply: any) {
    const file = await stream();
    await reply.send(file.getStream());
  }
  @Get('plain') plain() {
    return '1\n';
  }
}

/** `seen` gets the request's headers as the plugin's `onSend` hook would read them. */
async function serve(assignsHeaders: boolean, options: object = { forceCloseConnections: true }) {
  const adapter = new FastifyAdapter(options);
  const seen: Record<string, unknown>[] = [];
  adapter.getInstance().addHook('onRequest', async (request) => {
    if (assignsHeaders) request.headers = { 'x-tenant': 'a' };
  });
  adapter.getInstance().addHook('onSend', async ({ headers }) => {
    seen.push(headers);
  });
  return { seen, ...(await startHttp({ controllers: [Routes] }, undefined, adapter)) };
}

async function expectSwitch(path: string, assignsHeaders: boolean, expected: string | undefined) {
  const { request, seen } = await serve(assignsHeaders);
  expect((await request(path)).body).toBe('1\n');
  const [headers] = seen;
  expect(headers['x-no-compression']).toBe(expected);
  expect(['host' in headers, 'x-tenant' in headers]).toEqual([true, assignsHeaders]);
}

describe.each([false, true])('with no client, and request.headers assigned: %s', (assigns) => {
  test('is set for a route that returns a streamResponse', () =>
    expectSwitch('/direct', assigns, '1'));

  test('is set for an interceptor that does', () => expectSwitch('/intercepted', assigns, '1'));

  test('is not set for any other result', () => expectSwitch('/plain', assigns, undefined));

  test("is set over HTTP/2, where a request's headers cannot be replaced", async () => {
    const { app, seen } = await serve(assigns, { http2: true });
    const session = connect(await app.getUrl());
    const body = await text(session.request({ ':path': '/direct' }));
    session.close();
    await once(session, 'close');
    expect([body, seen[0]['x-no-compression']]).toEqual(['1\n', '1']);
  });
});

describe.each([false, true])('with a client, and request.headers assigned: %s', (assigns) => {
  test('is set for a route that sends the stream itself', () => {
    clientOf(undefined);
    return expectSwitch('/own', assigns, '1');
  });
});
