import { AsyncLocalStorage } from 'node:async_hooks';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import { PassThrough, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { Controller, Get, Head, HttpCode, Query } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import compression from 'compression';
import { streamResponse, type StreamResponseOptions } from 'nestwire';
import { describe, expect, test } from 'vitest';
import { logs, startHandlers, startHttp } from '../support/apps.js';
import { HOST } from '../support/ports.js';
import { Counter, settled } from '../support/streams.js';
import { errorOf, gate, until } from '../support/waiting.js';

describe.each(['Express', 'Fastify'])('streamResponse on %s', (platform) => {
  async function serve(handler: () => unknown) {
    const { client } = await startHandlers({ get: handler });
    @Controller()
    class Exports {
      @Get()
      get(@Query('format') format: any) {
        return streamResponse(client.stream('get', 0), { format, disposition: 'attachment' });
      }
      @Head('head')
      head() {
        return this.get('ndjson');
      }
      @Get('empty')
      @HttpCode(204)
      empty() {
        return this.get('ndjson');
      }
    }
    const adapter =
      platform === 'Fastify' ? new FastifyAdapter({ forceCloseConnections: true }) : undefined;
    return (await startHttp({ controllers: [Exports] }, undefined, adapter)).app.getUrl();
  }

  test.each([
    ['ndjson', ['a', 'b'], 'application/x-ndjson', '"a"\n"b"\n'],
    ['json', ['a', 'b'], 'application/json; charset=utf-8', '["a","b"]'],
    ['json', [], 'application/json; charset=utf-8', '[]'],
    ['bytes', [Buffer.from('a'), '', 'b'], 'application/octet-stream', 'ab'],
  ])('sends %s', async (format, values, type, body) => {
    const response = await fetch(`${await serve(() => Readable.from(values))}?format=${format}`);
    const headers = ['type', 'disposition'].map((name) => response.headers.get(`content-${name}`));
    expect([...headers, await response.text()]).toEqual([type, 'attachment', body]);
  });

  test('makes a status of a refusal', async () => {
    const url = await serve(() =>
      Promise.reject(new RpcException({ statusCode: 403, message: 'No' })),
    );
    expect((await fetch(url)).status).toBe(403);
  });

  test('cuts a response that fails halfway, and logs that', async () => {
    const source = new PassThrough({ objectMode: true });
    source.write(1);
    const response = await fetch(await serve(() => source));
    source.destroy(new RpcException('hunter2'));
    await expect(response.text()).rejects.toThrow('terminated');
    expect(logs.join()).toMatch(/^(?!.*hunter2).*cut short, because "get"/);
  });

  test('resets an HTTP/1.0 connection that fails halfway', async () => {
    const source = new PassThrough({ objectMode: true });
    source.write(1);
    const socket = connect(Number(new URL(await serve(() => source)).port), HOST);
    const failure = errorOf(text(socket));
    socket.write('GET / HTTP/1.0\r\n\r\n');
    await until(() => socket.bytesRead);
    source.destroy(new RpcException('No'));
    expect((await failure).code).toBe('ECONNRESET');
  });

  test.each(['before', 'after'])(
    'cancels a quiet call when the client leaves %s the first value',
    async (when) => {
      const [source, controller] = [new PassThrough({ objectMode: true }), new AbortController()];
      const response = fetch(await serve(() => source), { signal: controller.signal }).catch(
        () => undefined,
      );
      await until(() => source.listenerCount('readable'));
      if (when === 'after') await (source.write(1), response);
      controller.abort();
      await until(() => source.destroyed, 5000);
      expect(logs).toEqual([]);
    },
  );

  test.each([
    ['HEAD', 'head', 200],
    ['GET', 'empty', 204],
  ])('ends an endless stream for %s /%s, which has no body', async (method, path, status) => {
    const source = new PassThrough({ objectMode: true });
    source.write(1);
    expect((await fetch(`${await serve(() => source)}/${path}`, { method })).status).toBe(status);
    await until(() => source.destroyed, 5000);
  });

  test('outlasts the response of another request, in whose async context it was made', async () => {
    const source = new PassThrough({ objectMode: true });
    source.write(1);
    const { client } = await startHandlers({ get: () => source });
    const [annMayEnd, queued] = [gate(), gate<() => void>()];
    @Controller()
    class Queue {
      @Get('ann')
      async ann() {
        (await queued.opened)();
        await annMayEnd.opened;
      }
      @Get('bob')
      bob() {
        return new Promise((resolve) => {
          queued.open(() => resolve(streamResponse(client.stream('get', 0))));
        });
      }
    }
    const adapter =
      platform === 'Fastify' ? new FastifyAdapter({ forceCloseConnections: true }) : undefined;
    const url = await (await startHttp({ controllers: [Queue] }, undefined, adapter)).app.getUrl();
    const [ann, bob] = [fetch(`${url}/ann`), await fetch(`${url}/bob`)];
    annMayEnd.open();
    await (await ann).text();
    source.end(2);
    expect(await bob.text()).toBe('1\n2\n');
  });

  test('is pulled only as fast as the client reads', async () => {
    const source = new Counter(65_536, 2000);
    const response = await fetch(`${await serve(() => source.values())}?format=bytes`);
    expect(await settled(() => source.made)).toBeLessThan(500);
    await response.body!.cancel();
  });
});

test('a generator is read in the async context of its route, whoever asks for more', async () => {
  const tenant = new AsyncLocalStorage<string>();
  async function* pages() {
    for (let page = 0; page < 3; page++) yield `${tenant.getStore()}`.padEnd(100_000);
  }
  const file = await tenant.run('ann', () => streamResponse(pages(), { format: 'bytes' }));
  const body = await tenant.run('bob', () => text(file.getStream()));
  expect(body.match(/\w+/g)).toEqual(['ann', 'ann', 'ann']);
});

test('a generator cleans up in the async context of its route, whoever ends it', async () => {
  const tenant = new AsyncLocalStorage<string>();
  const cleanedUp = Promise.withResolvers<string | undefined>();
  async function* pages() {
    try {
      yield 'first';
    } finally {
      cleanedUp.resolve(tenant.getStore());
    }
  }
  const file = await tenant.run('ann', () => streamResponse(pages()));
  tenant.run('bob', () => file.getStream().destroy());
  expect(await cleanedUp.promise).toBe('ann');
});

test('a stream that has failed before it is piped tells those who have begun to listen since', async () => {
  const source = new PassThrough({ objectMode: true });
  source.write(1);
  const body = (await streamResponse(source)).getStream();
  source.destroy(new Error('The database has gone.'));
  await until(() => body.closed);
  // What Nest 11.1 does on Express, once an interceptor has let the result through.
  const failure = once(body, 'error');
  body.pipe(new PassThrough());
  expect(await failure).toMatchObject([{ message: 'The stream failed.' }]);
});

describe('streamResponse behind compression', () => {
  async function serve(
    handler: () => unknown,
    options: StreamResponseOptions,
    configure: Parameters<typeof startHttp>[1] = (app) =>
      app.use(compression({ filter: () => true })),
    adapter?: FastifyAdapter,
  ) {
    const { client } = await startHandlers({ get: handler });
    @Controller()
    class Exports {
      @Get()
      get() {
        return streamResponse(client.stream('get', 0), options);
      }
    }
    return (await startHttp({ controllers: [Exports] }, configure, adapter)).app.getUrl();
  }

  test.each([
    ['ndjson', 'gzip', '"one"\n"two"\n'],
    ['json', 'br', '["one","two"]'],
    ['bytes', 'deflate', 'onetwo'],
  ] as const)('gives each value of %s at once, still as %s', async (format, encoding, whole) => {
    const arrived = { one: gate(), two: gate() };
    async function* values() {
      for (const [value, { opened }] of Object.entries(arrived)) {
        yield value;
        await opened;
      }
    }
    const response = await fetch(await serve(values, { format }), {
      headers: { 'accept-encoding': encoding },
    });
    let body = '';
    for await (const chunk of response.body!) {
      body += Buffer.from(chunk).toString();
      for (const [value, { open }] of Object.entries(arrived)) if (body.includes(value)) open();
    }
    const headers = ['content-encoding', 'cache-control'].map((name) => response.headers.get(name));
    expect([...headers, body]).toEqual([encoding, null, whole]);
  });

  test('does not flush for each value of a quick source', async () => {
    let flushes = 0;
    const count = (_request: unknown, response: any, next: () => void) => {
      const { flush } = response;
      response.flush = () => {
        flushes++;
        flush();
      };
      next();
    };
    const rows = Array.from({ length: 20_000 }, (_, id) => ({ id }));
    const url = await serve(
      () => Readable.from(rows),
      { format: 'json' },
      (app) => app.use(compression(), count),
    );
    expect(await (await fetch(url)).json()).toEqual(rows);
    expect(flushes).toBeLessThan(rows.length / 10);
  });

  test('is still pulled only as fast as the client reads, and ends when it leaves', async () => {
    const source = { made: 0, isEnded: false };
    async function* noise() {
      try {
        for (; source.made < 2000; source.made++) yield randomBytes(65_536);
      } finally {
        source.isEnded = true;
      }
    }
    const socket = connect(Number(new URL(await serve(noise, { format: 'bytes' })).port), HOST);
    socket.write('GET / HTTP/1.1\r\nHost: shop\r\nAccept-Encoding: gzip\r\n\r\n');
    await until(() => socket.bytesRead);
    expect(await settled(() => source.made)).toBeLessThan(1000);
    socket.destroy();
    await until(() => source.isEnded);
    expect(logs).toEqual([]);
  });

  test.each([
    [{}, '1'],
    [{ disposition: 'inline' }, '1'],
    [{ disposition: 'attachment; filename="a.json"' }, undefined],
    [{ length: 2 }, undefined],
  ])("with %j, sets @fastify/compress's switch to %s, unlisted", async (options, expected) => {
    const adapter = new FastifyAdapter({ forceCloseConnections: true });
    const seen = gate<unknown[]>();
    adapter.getInstance().addHook('onSend', async ({ headers }) => {
      seen.open([headers['x-no-compression'], Object.keys(headers).includes('x-no-compression')]);
    });
    const url = await serve(
      () => Readable.from([1]),
      options,
      () => undefined,
      adapter,
    );
    expect(await (await fetch(url)).text()).toBe('1\n');
    expect(await seen.opened).toEqual([expected, false]);
  });
});
