// Uploads that are refused, cut short, or run out of time.
import { createReadStream } from 'node:fs';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { type ExecutionContext, UseGuards } from '@nestjs/common';
import { Idempotent, MaxConcurrentCalls, type WireContext } from 'nestwire';
import { firstValueFrom } from 'rxjs';
import { expect, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import { frame, RawPeer, relayTo, request, Type, u32 } from '../support/raw-peer.js';
import { Counter } from '../support/streams.js';
import { gather, measure } from '../support/uploads.js';
import { errorOf, gate } from '../support/waiting.js';

test.each(['fails', 'is too large', 'cannot be encoded', 'is cancelled', 'loses its link'])(
  'an input that %s never looks complete to the handler, and is not resent',
  async (how) => {
    const [first, outcome] = [gate(), gate<any>()];
    let runs = 0;
    const { port } = await startHandlers(
      {
        async take(_, { input }) {
          runs++;
          const read = async () => {
            for await (const _value of input) first.open();
          };
          outcome.open(await read().catch((error) => error));
        },
      },
      { maxMessageBytes: 1000 },
    );
    const relay = await relayTo(port);
    const controller = new AbortController();
    const cause = new Error('/secret/path');
    async function* input() {
      yield 1;
      await first.opened;
      if (how === 'fails') throw cause;
      if (how === 'is cancelled') controller.abort();
      if (how === 'loses its link') relay.cut();
      if (/large|encoded/.test(how)) yield how === 'is too large' ? 'x'.repeat(2000) : /x/;
      await new Promise(() => undefined);
    }
    const client = clientOf(relay.port, { retries: 2 });
    const error = await client.failure('take', 0, { input: input(), signal: controller.signal });
    expect([error.outcome, error.cause === cause, error.message.includes('secret')]).toEqual([
      'unknown',
      how === 'fails',
      false,
    ]);
    expect([await outcome.opened, runs]).toMatchObject([{ code: 'CANCELLED' }, 1]);
  },
);

test('a file that cannot be opened fails the call, and not the process', async () => {
  const { client } = await startHandlers({ measure });
  expect(
    await client.failure('measure', 0, { input: createReadStream('/no/such/file') }),
  ).toMatchObject({ cause: { code: 'ENOENT' } });
});

test('an upload outlasts timeoutMs while either side makes progress, and not when it stops', async () => {
  const { client } = await startHandlers({
    measure,
    async ponder(_, { input }) {
      for await (const _value of input) await sleep(100);
      return 'done';
    },
  });
  await client.connect();
  async function* trickle(count: number, thenMs = 0) {
    for (let index = 0; index < count; index++) yield await sleep(100, 'x');
    await sleep(thenMs);
  }
  const timeoutMs = 600;
  expect(
    await Promise.all([
      client.call('measure', 0, { timeoutMs, input: trickle(15) }),
      client.call('ponder', 0, { timeoutMs, input: Readable.from(Array(15).fill('x')) }),
      client.failure('measure', 0, { timeoutMs, input: trickle(2, 3000) }),
    ]),
  ).toMatchObject([15, 'done', { code: 'DEADLINE_EXCEEDED' }]);
});

test('a key, an event, a second use and a value that is no stream are refused as not run', async () => {
  const { client } = await startHandlers({
    measure,
    keyed: [Idempotent({ key: (id) => id }), measure],
  });
  const input = () => Readable.from(['abc']);
  const twice = client.send('measure', 0, { input: input() });
  expect(await firstValueFrom(twice)).toBe(3);
  const refusals = await Promise.all([
    client.failure('keyed', undefined, { input: input(), idempotencyKey: 'k' }),
    client.failure('keyed', 'own key', { input: input() }),
    errorOf(client.tell('measure', 0, { input: input() })),
    errorOf(firstValueFrom(twice)),
    client.failure('measure', 0, { input: ['abc'] as never }),
  ]);
  expect(refusals).toMatchObject(
    ['idempotency key', 'idempotency key', 'event', 'before', 'AsyncIterable'].map((reason) => ({
      statusCode: 400,
      outcome: 'not-run',
      message: expect.stringContaining(reason),
    })),
  );
});

/** An upload is refused after its guard, since another call has taken the handler's one place meanwhile. */
async function uploadBehindAnother(inGuard: (input: WireContext['input']) => unknown) {
  const [guarded, placeTaken, refused] = [gate(), gate(), gate()];
  const guard = UseGuards({
    async canActivate(execution: ExecutionContext) {
      const rpc = execution.switchToRpc();
      if (rpc.getData() === 'other') return true;
      await inGuard(rpc.getContext<WireContext>().input);
      guarded.open();
      await placeTaken.opened;
      setImmediate(refused.open);
      return true;
    },
  });
  function put(data: string, context: WireContext) {
    if (data !== 'other') return measure(data, context);
    placeTaken.open();
    return refused.opened;
  }
  const { client } = await startHandlers({ put: [guard, MaxConcurrentCalls(1), put] });
  const input = new Counter(10, 4).values();
  const upload = client.call('put', 'upload', { input }).catch((error: unknown) => error);
  await guarded.opened;
  await client.call('put', 'other');
  return upload;
}

test.each(['next', 'return'] as const)(
  'an upload that is refused for room, after a guard has called %s on its input, is not sent again',
  async (step) => {
    expect(
      await uploadBehindAnother((input) => input[Symbol.asyncIterator]()[step]!()),
    ).toMatchObject({ code: 'RESOURCE_EXHAUSTED', outcome: 'not-run' });
  },
);

test('it is sent again, whole, if the guard has left its input alone', async () => {
  expect(await uploadBehindAnother(() => undefined)).toBe(40);
});

test('input beyond its credit, or that cannot be read, fails that call alone', async () => {
  const { port } = await startHandlers({
    gather,
    idle: () => new Promise(() => undefined),
    echo: (data) => data,
  });
  const peer = await RawPeer.open(port, { features: ['flow'] });
  const value = (id: number, json: string) =>
    frame(Type.input, Buffer.concat([u32(id), Buffer.of(1), Buffer.from(json)]), 2);
  peer.write(request(1, 'idle', 0, { flags: 2 }), value(1, '1'));
  expect((await peer.answer()).message).toContain('no credit');
  peer.write(request(2, 'gather', 0, { flags: 2 }));
  expect((await peer.next(Type.credit)).body).toEqual(Buffer.concat([u32(2), u32(2 ** 20)]));
  peer.write(value(2, '{"hunter2'), value(99, '1'));
  expect((await peer.answer()).message).toBe(
    'A value of the input cannot be decoded: it is not valid JSON.',
  );
  peer.write(request(3, 'echo', 'fine'));
  expect(await peer.answer()).toMatchObject({ value: 'fine' });
});
