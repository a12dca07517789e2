// An HTTP request is a call's input, and Node discards its body before the provider has asked for it.
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import type { AddressInfo, Server } from 'node:net';
import type { Readable } from 'node:stream';
import type { WireContext } from 'nestwire';
import { expect, onTestFinished, test } from 'vitest';
import { startHandlers } from '../support/apps.js';
import { HOST } from '../support/ports.js';
import { until } from '../support/waiting.js';

const BODY = Buffer.alloc(1000);
const DISCARDED = { code: 'CANCELLED', cause: { message: expect.stringMatching(/discarded/) } };

/** The handler starts to read only when the test lets it, as behind a slow guard. */
async function startUpload(input: Readable) {
  const gate = Promise.withResolvers<void>();
  async function save(_: unknown, context: WireContext) {
    await gate.promise;
    return (await Array.fromAsync(context.input)).length;
  }
  const { client } = await startHandlers({ save });
  const result = client.call('save', 0, { input }).catch((error: unknown) => error);
  return { result, letRead: gate.resolve };
}

async function listen(server: Server): Promise<string> {
  await once(server.listen(0, HOST), 'listening');
  onTestFinished(() => void server.close());
  return `http://${HOST}:${(server.address() as AddressInfo).port}`;
}

async function postOverHttp2() {
  const server = http2.createServer();
  const session = http2.connect(await listen(server));
  onTestFinished(() => session.destroy());
  const sent = session.request({ ':method': 'POST' });
  sent.write(BODY);
  const [request, response] = await once(server, 'request');
  return { sent, request, response, ...(await startUpload(request)) };
}

test('over HTTP/2, a body whose client has left does not pass for an empty one', async () => {
  const { sent, request, result, letRead } = await postOverHttp2();
  sent.destroy();
  await until(() => request.stream.closed);
  letRead();
  expect(await result).toMatchObject(DISCARDED);
});

test('over HTTP/2, nor does that of a request that has been answered', async () => {
  const { sent, request, response, result, letRead } = await postOverHttp2();
  sent.end();
  response.end();
  await until(() => request.stream.closed);
  letRead();
  expect(await result).toMatchObject(DISCARDED);
});

test('over HTTP/2, a body that is read late arrives', async () => {
  const { sent, result, letRead } = await postOverHttp2();
  await once(sent.end(), 'finish');
  letRead();
  expect(await result).toBe(1);
});

test('over HTTP/1, a body that comes after the answer does not pass for an empty one', async () => {
  const server = http.createServer();
  const sent = http.request(await listen(server), { method: 'POST' });
  onTestFinished(() => void sent.destroy());
  sent.on('error', () => undefined).flushHeaders();
  const [request, response] = await once(server, 'request');
  const { result, letRead } = await startUpload(request);
  response.end();
  await once(sent, 'response');
  sent.end(BODY);
  letRead();
  expect(await result).toMatchObject(DISCARDED);
});

test.each([
  ['a length of 0', { method: 'POST', headers: { 'content-length': 0 } }],
  ['no length', { method: 'DELETE' }],
])('over HTTP/1, an answered request with %s is an empty input', async (_, options) => {
  const server = http.createServer();
  const sent = http.request(await listen(server), { ...options, agent: false }).end();
  const [request, response] = await once(server, 'request');
  const { result, letRead } = await startUpload(request);
  response.end();
  await once(sent, 'response');
  letRead();
  expect(await result).toBe(0);
});

test('over HTTP/2, an answered request that ended with its headers is an empty input', async () => {
  const server = http2.createServer();
  const session = http2.connect(await listen(server));
  onTestFinished(() => session.destroy());
  session.request({ ':method': 'POST' }, { endStream: true });
  const [request, response] = await once(server, 'request');
  const { result, letRead } = await startUpload(request);
  response.end();
  await until(() => request.stream.closed);
  letRead();
  expect(await result).toBe(0);
});
