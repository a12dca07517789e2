// An HTTP request is answered at its body's first read, or soon after it.
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import type { AddressInfo, Server } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { Source } from './source.js';

const BODY = Buffer.alloc(1024 * 1024);

async function urlOf(server: Server): Promise<string> {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

async function bytesLeftIn(source: Source): Promise<number> {
  const rest = { [Symbol.asyncIterator]: () => source };
  return Buffer.concat((await Array.fromAsync(rest)) as Buffer[]).length;
}

test('over HTTP/1, an answer just after the first read of a full buffer loses nothing', async () => {
  const server = http.createServer({ highWaterMark: 1024 });
  const sent = http.request(await urlOf(server), { method: 'POST' });
  onTestFinished(() => void sent.destroy());
  sent.on('error', () => undefined).write('a');
  const [request, response] = await once(server, 'request');
  sent.write(BODY.subarray(0, 2048));
  while (request.readableLength <= 1024) await nextTurn();
  const source = new Source(request);
  await source.next();
  await once(response.end(), 'finish');
  sent.end(BODY);
  expect(await bytesLeftIn(source)).toBe(2048 + BODY.length);
});

test.each([0, 1, 2])(
  'over HTTP/2, a first read %i turns after the answer does not give a part for the whole',
  async (turns) => {
    const server = http2.createServer();
    const session = http2.connect(await urlOf(server));
    onTestFinished(() => session.destroy());
    session.request({ ':method': 'POST' }).end(BODY);
    const [request, response] = await once(server, 'request');
    const source = new Source(request);
    response.end('accepted');
    await once(request.stream, 'finish');
    for (let turn = 0; turn < turns; turn++) await nextTurn();
    await expect(bytesLeftIn(source)).rejects.toThrow(/discarded/);
  },
);

async function answerHalfwayOverHttp2() {
  const server = http2.createServer();
  const session = http2.connect(await urlOf(server));
  onTestFinished(() => session.destroy());
  const sent = session.request({ ':method': 'POST' });
  sent.write('a');
  const [request, response] = await once(server, 'request');
  const source = new Source(request);
  await source.next();
  response.end('timed out');
  await once(sent.resume(), 'end');
  return { sent, request, source };
}

test('over HTTP/2, a body whose client leaves after the answer does not pass for a whole one', async () => {
  const { sent, source } = await answerHalfwayOverHttp2();
  sent.destroy();
  await expect(bytesLeftIn(source)).rejects.toThrow(/left before/);
});

test('over HTTP/2, a body whose client goes on after the answer arrives whole', async () => {
  const { sent, source } = await answerHalfwayOverHttp2();
  sent.end(BODY);
  expect(await bytesLeftIn(source)).toBe(BODY.length);
});

test('over HTTP/2, a body that is read only after its stream has closed arrives whole', async () => {
  const { sent, request, source } = await answerHalfwayOverHttp2();
  sent.end('rest');
  await once(request, 'close');
  expect(await bytesLeftIn(source)).toBe('rest'.length);
});

test('over HTTP/2, a part that is read only after its stream was reset does not pass for the whole', async () => {
  const { sent, request, source } = await answerHalfwayOverHttp2();
  sent.write('more', () => sent.destroy());
  await once(request, 'close');
  await expect(bytesLeftIn(source)).rejects.toThrow(/left before/);
});
