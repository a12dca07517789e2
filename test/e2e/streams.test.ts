// Handlers that return generators and Readables, and callers that read them with `stream`.
import { once } from 'node:events';
import { createReadStream, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import {
  ClassSerializerInterceptor,
  NotFoundException,
  StreamableFile,
  UseInterceptors,
} from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { ClientTCP, Ctx } from '@nestjs/microservices';
import { Exclude } from 'class-transformer';
import { defineService, getServiceToken, Idempotent, WireModule, WireService } from 'nestwire';
import { concatMap, filter, lastValueFrom, map, of, range, toArray } from 'rxjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { clientOf, logs, startHandlers, startHttp, startProvider } from '../support/apps.js';
import { HOST } from '../support/ports.js';
import { tempFolder } from '../support/providers.js';
import { relayTo } from '../support/raw-peer.js';
import { collect, Counter, settled } from '../support/streams.js';
import { errorOf, gate, until } from '../support/waiting.js';

const CONTENT = Buffer.from(Array.from({ length: 700_000 }, (_, index) => index % 251));
const piped = (operator: any) =>
  UseInterceptors({ intercept: (_, next) => next.handle().pipe(operator) });

describe.each([
  ['with no interceptor', []],
  ['behind an interceptor', [piped(map((value) => value))]],
])('%s', (_, decorators) => {
  test('each kind of source arrives, through stream and send alike', async () => {
    const path = join(tempFolder(), 'content');
    writeFileSync(path, CONTENT);
    const sources: Record<string, () => unknown> = {
      file: () => createReadStream(path),
      streamable: () => new StreamableFile(CONTENT),
      promised: async () => Readable.from([CONTENT.subarray(0, 9), CONTENT.subarray(9)]),
      web: () => Readable.toWeb(createReadStream(path)),
      observable: () => of(CONTENT),
      value: () => CONTENT,
    };
    const { client } = await startHandlers(
      { get: [...decorators, (name) => sources[name]()] },
      {},
      { checksum: true },
    );
    for (const name of Object.keys(sources)) {
      for (const chunks of [
        await collect(client.stream('get', name)),
        await client.collect('get', name),
      ])
        expect([name, Buffer.concat(chunks).equals(CONTENT)]).toEqual([name, true]);
    }
  });

  test.each([
    [65_536, 20],
    [8, 1100],
  ])(
    'values of %i bytes are pulled only as they are read, and break ends the source',
    async (bytes, most) => {
      const source = new Counter(bytes);
      const { client } = await startHandlers({
        get: [...decorators, () => source.values()],
        echo: (data) => data,
      });
      let read = 0;
      for await (const _value of client.stream('get', 0)) {
        if (++read === 1 || read === 3000) {
          // The window of a reader that has been quick may have grown, sixteen times at most.
          expect(await settled(() => source.made)).toBeLessThan(
            read + most * (read === 1 ? 1 : 16),
          );
          expect(await client.call('echo', CONTENT)).toHaveLength(CONTENT.length);
        }
        if (read === 3000) break;
      }
      await until(() => source.isEnded);
    },
  );

  test.each(['cancel', 'lost link', 'deadline'])(
    'a quiet Readable is destroyed on a %s',
    async (how) => {
      let source: PassThrough | undefined;
      const { port } = await startHandlers({
        get: [...decorators, () => (source = new PassThrough())],
      });
      const relay = await relayTo(port);
      const controller = new AbortController();
      const options = { signal: controller.signal, timeoutMs: how === 'deadline' ? 500 : 30_000 };
      const failure = errorOf(collect(clientOf(relay.port).stream('get', 0, options)));
      await until(() => source);
      if (how === 'cancel') controller.abort();
      if (how === 'lost link') relay.cut();
      expect(await failure).toMatchObject({ outcome: 'unknown' });
      await until(() => source!.destroyed);
    },
  );

  test('a Readable that is returned after its call was cancelled is destroyed', async () => {
    const source = new PassThrough();
    const { client } = await startHandlers({
      get: [...decorators, (_data, { signal }) => once(signal, 'abort').then(() => source)],
    });
    await client.connect();
    await client.failure('get', 0, { timeoutMs: 100 });
    expect(await until(() => source.destroyed)).toBe(true);
  });

  test("a source's error goes through the filters, after the values before it", async () => {
    async function* get(isKnown: boolean) {
      yield* [1, 2];
      throw isKnown ? new NotFoundException('No more') : new Error('hunter2');
    }
    const { client } = await startHandlers({
      get: [...decorators, get],
      file: [...decorators, () => createReadStream('/no/such/file')],
    });
    const values: unknown[] = [];
    expect([await errorOf(collect(client.stream('get', true), values)), values]).toMatchObject([
      { statusCode: 404, outcome: 'ran' },
      [1, 2],
    ]);
    for (const pattern of ['get', 'file'])
      expect((await client.failure(pattern, false)).message).toBe('Internal server error');
    expect(logs).toHaveLength(2);
  });
});

test('a serializer sees every streamed item', async () => {
  class Account {
    name = 'visible';
    @Exclude() password = 'hunter2';
  }
  const serialize = UseInterceptors(new ClassSerializerInterceptor(new Reflector()));
  const { client } = await startHandlers({
    list: [serialize, () => Readable.from([new Account(), new Account()])],
  });
  expect(await collect(client.stream('list', 0))).toEqual([
    { name: 'visible' },
    { name: 'visible' },
  ]);
});

test('a slow interceptor is not flooded, and one that drops or gathers values is not starved', async () => {
  const source = new Counter(8);
  const numbers = () => Readable.from(Array.from({ length: 5000 }, (_, index) => index));
  const { client } = await startHandlers({
    slow: [piped(concatMap((value) => nextTurn(value))), () => source.values()],
    few: [piped(filter((value) => value === 4999)), numbers],
    all: [piped(toArray()), numbers],
  });
  let read = 0;
  for await (const _value of client.stream('slow', 0)) if (++read === 40) break;
  expect(source.made).toBeLessThan(5000);
  expect([await client.call('few'), (await client.call('all')).length]).toEqual([4999, 5000]);
});

test('stream makes a call for each iteration, none before the first read, and stops at once on abort', async () => {
  let calls = 0;
  const { client } = await startHandlers({ get: () => (calls++, range(0, 3000)) });
  const controller = new AbortController();
  const values = client.stream('get', 0, { signal: controller.signal });
  await values[Symbol.asyncIterator]().return!();
  expect([(await collect(values)).length, (await collect(values)).length, calls]).toEqual([
    3000, 3000, 2,
  ]);
  const iterator = values[Symbol.asyncIterator]();
  await iterator.next();
  controller.abort();
  expect(await errorOf(iterator.next())).toMatchObject({ code: 'CANCELLED', outcome: 'ran' });
});

test('a keyed stream is replayed, and a stock client gets a stream too', async () => {
  let runs = 0;
  const { client, port } = await startHandlers(
    { get: [Idempotent(), () => Readable.from([++runs, 'more'])] },
    { acceptNestTcp: true },
  );
  for (let count = 0; count < 2; count++)
    expect(await collect(client.stream('get', 0, { idempotencyKey: 'k' }))).toEqual([1, 'more']);
  const stock = new ClientTCP({ host: HOST, port });
  onTestFinished(() => stock.close());
  expect(await lastValueFrom(stock.send('get', 0).pipe(toArray()))).toEqual([2, 'more']);
});

describe.each(['msgpack', 'json'])('with %s', (codec) => {
  const unsendable: Record<string, [() => unknown, string]> = {
    'a nested Readable': [() => ({ file: new PassThrough() }), 'a stream'],
    'a nested generator': [() => [new Counter(1).values()], 'a stream'],
    'a nested literal': [() => [{ async *[Symbol.asyncIterator]() {} }], 'a stream'],
    'a nested StreamableFile': [() => [new StreamableFile(Buffer.of(1))], 'a stream'],
    'a nested Observable': [() => [of(1)], 'an Observable'],
    'an iterator': [() => [1].values(), 'an iterator'],
    'a Blob': [() => new Blob(['abc']), 'a Blob'],
  };

  test.each(Object.keys(unsendable))(
    '%s fails its call clearly, in either direction',
    async (name) => {
      const [make, reason] = unsendable[name];
      const { client } = await startHandlers({ get: make }, {}, { codec });
      const message = expect.stringContaining(`it holds ${reason}`);
      expect(await client.failure('get', make())).toMatchObject({ outcome: 'not-run', message });
      expect(await client.failure('get', 0)).toMatchObject({ outcome: 'ran', message });
    },
  );

  test('an async iterable with toJSON is sent as that says', async () => {
    const page = { toJSON: () => ({ rows: [1] }), async *[Symbol.asyncIterator]() {} };
    const { client } = await startHandlers({ get: () => page }, {}, { codec });
    expect(await client.collect('get')).toEqual([{ rows: [1] }]);
  });
});

test('context.closing lets an endless subscription end, so that closing does not wait', async () => {
  const started = gate();
  const { app, client } = await startHandlers(
    {
      async *watch(_, { closing }) {
        yield closing.aborted;
        started.open();
        await once(closing, 'abort');
        yield closing.reason.code;
      },
    },
    { gracePeriodMs: 120_000 },
  );
  const values = collect(client.stream('watch', 0));
  await started.opened;
  await app.close();
  expect([await values, logs.filter((line) => line.includes('still running'))]).toEqual([
    [false, 'UNAVAILABLE'],
    [],
  ]);
});

test('closing lets a paused stream be read to its end', async () => {
  const { app, client } = await startHandlers(
    { get: () => range(0, 20).pipe(map(() => CONTENT)) },
    { gracePeriodMs: 120_000 },
  );
  const iterator = client.stream('get', 0)[Symbol.asyncIterator]();
  await iterator.next();
  const closed = app.close();
  await until(() => client.ping().then(([{ state }]) => state === 'down'));
  expect(await collect({ [Symbol.asyncIterator]: () => iterator })).toHaveLength(19);
  await closed;
});

test('a typed service streams in both directions', async () => {
  const source = new Counter(65_536);
  const Files = defineService<any>('files', { read: 'stream', shout: 'stream' });
  @WireService(Files)
  class FilesController {
    read() {
      return source.values();
    }
    async *shout(suffix: string, @Ctx() context?: any) {
      for await (const word of context.input) yield word + suffix;
    }
  }
  const { port } = await startProvider({ controllers: [FilesController] });
  const { app } = await startHttp({
    imports: [WireModule.register([{ contract: Files, host: HOST, port }])],
  });
  const files = app.get(getServiceToken(Files));
  for await (const _chunk of files.read()) {
    expect(await settled(() => source.made)).toBeLessThan(20);
    break;
  }
  const shout = () => files.withOptions({ input: Readable.from(['a', 'b']) }).shout('!');
  expect([await collect(shout()), await lastValueFrom(shout().pipe(toArray()))]).toEqual([
    ['a!', 'b!'],
    ['a!', 'b!'],
  ]);
});

test('a source is not pulled far ahead of an interceptor that is stuck on its first value', async () => {
  const source = new Counter(65_536);
  const warmUp = concatMap((value, index) => sleep(index === 0 ? 300 : 1, value));
  const { client } = await startHandlers({ get: [piped(warmUp), () => source.values()] });
  await client.call('get');
  expect(source.made).toBeLessThanOrEqual(1100);
});

test('a cancelled generator keeps its place until its step is over', async () => {
  const [entered, step] = [gate(), gate()];
  const { client } = await startHandlers(
    {
      async *get() {
        entered.open();
        yield await step.opened;
      },
      ping: () => 'pong',
    },
    { maxConcurrentCalls: 1 },
    { connectTimeoutMs: 200 },
  );
  const subscription = client.send('get', 0).subscribe();
  await entered.opened;
  subscription.unsubscribe();
  expect(await client.failure('ping')).toMatchObject({ outcome: 'not-run' });
  step.open();
  expect(await client.call('ping')).toBe('pong');
});
