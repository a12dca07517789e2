// The call option `input`, and `context.input`: what arrives, and at what pace.
import { PassThrough, Readable } from 'node:stream';
import { Controller, Post, Req, UseGuards } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';
import { expect, test } from 'vitest';
import { clientOf, startHandlers, startHttp } from '../support/apps.js';
import { Counter, settled } from '../support/streams.js';
import { gather, measure } from '../support/uploads.js';
import { gate, until } from '../support/waiting.js';

test('values of any type and size arrive in order, and no input is an empty one', async () => {
  const { client } = await startHandlers({ gather });
  const values = [1, undefined, null, { at: new Date(5) }, 'x'.repeat(3_000_000), 'last'];
  async function* input() {
    yield* values;
  }
  expect(await client.call('gather', 0, { input: input() })).toEqual(values);
  expect([
    await client.call('gather', 0, { input: Readable.from([]) }),
    await client.call('gather'),
  ]).toEqual([[], []]);
});

test('a two-way call can take turns', async () => {
  const { client } = await startHandlers({ echo: (_, { input }) => input });
  const input = new PassThrough({ objectMode: true });
  const replies = [];
  input.write(1);
  for await (const reply of client.stream('echo', 0, { input })) {
    replies.push(reply);
    if (reply < 3) input.write(reply + 1);
    else input.end();
  }
  expect(replies).toEqual([1, 2, 3]);
});

test('nothing is pulled before the guards have passed and the handler reads, and then only a window ahead', async () => {
  const [guarded, reading] = [gate(), gate()];
  const guard = UseGuards({
    canActivate: (execution) => guarded.opened.then(() => execution.getArgByIndex(0)),
  });
  const { client } = await startHandlers({
    take: [
      guard,
      async (_, { input }) => {
        for await (const _chunk of input) return reading.opened;
      },
    ],
  });
  const source = new Counter(65_536);
  const refused = new PassThrough().end('unread');
  const calls = [
    client.call('take', true, { input: source.values() }),
    client.failure('take', false, { input: refused }),
  ];
  await client.ping();
  expect(await settled(() => source.made)).toBe(0);
  guarded.open();
  expect([await calls[1], refused.readableLength, refused.destroyed]).toMatchObject([
    { statusCode: 403 },
    6,
    true,
  ]);
  await until(() => source.made);
  expect(await settled(() => source.made)).toBeLessThan(20);
  reading.open();
  await calls[0];
  await until(() => source.isEnded);
});

test("a handler that leaves its loop, or throws, ends the caller's source", async () => {
  const replying = gate<string>();
  const { client } = await startHandlers({
    async take(fails, { input }) {
      for await (const _chunk of input) break;
      if (fails) throw new RpcException('Bad row');
      return replying.opened;
    },
  });
  const [first, second] = [new Counter(2 ** 21), new Counter(2 ** 21)];
  const reply = client.call('take', false, { input: first.values() });
  await until(() => first.isEnded);
  replying.open('enough');
  expect(await reply).toBe('enough');
  // More often than the provider would allow frames to be left half sent.
  for (let count = 0; count < 70; count++)
    expect((await client.failure('take', true, { input: second.values() })).message).toBe(
      'Bad row',
    );
});

test('an upload that a full provider refuses goes through whole when there is room', async () => {
  const blocker = gate();
  const { port, client } = await startHandlers(
    { measure, block: () => blocker.opened },
    { maxConcurrentCalls: 1 },
  );
  await client.connect();
  const blocked = client.call('block');
  await client.ping();
  setTimeout(blocker.open, 100);
  expect(await clientOf(port).call('measure', 0, { input: new Counter(65_536, 50).values() })).toBe(
    50 * 65_536,
  );
  await blocked;
});

test('a gateway can pass a request body on, and still answer if the provider refuses it', async () => {
  const { client } = await startHandlers({
    measure: async (isWanted, context) => {
      if (isWanted) return measure(0, context);
      for await (const _chunk of context.input) throw new RpcException({ statusCode: 422 });
    },
  });
  @Controller()
  class Gateway {
    @Post(':verdict') upload(@Req() input: any) {
      return client.send('measure', input.params.verdict === 'yes', { input });
    }
  }
  const { request: fetchPath } = await startHttp({ controllers: [Gateway] });
  const init = { method: 'POST', body: Buffer.alloc(20e6) };
  expect([(await fetchPath('/no', init)).status, (await fetchPath('/yes', init)).body]).toEqual([
    422,
    '20000000',
  ]);
});
