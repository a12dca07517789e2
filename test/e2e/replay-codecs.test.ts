// One idempotency key, used by clients that read different codecs.
import { decode, encode } from '@msgpack/msgpack';
import { RpcException } from '@nestjs/microservices';
import { Idempotent } from 'nestwire';
import { expect, test } from 'vitest';
import { startHandlers } from '../support/apps.js';
import { RawPeer, request, Type } from '../support/raw-peer.js';

const key = { idempotencyKey: 'k' };
const headers = ['idempotency-key', 'k'];
const rows = Array.from({ length: 10 }, (_, id) => ({ id, at: new Date(5000) }));

async function start(codec = 'msgpack') {
  let runs = 0;
  const once = (answer: () => unknown): [MethodDecorator, () => unknown] => [
    Idempotent(),
    () => (runs++, answer()),
  ];
  const handlers = {
    rows: once(() => rows),
    huge: once(() => 2n ** 70n),
    decline: once(() => Promise.reject(new RpcException({ message: 'No', at: 2 ** 40 }))),
  };
  return { ...(await startHandlers(handlers, {}, { codec })), runs: () => runs };
}

async function callPlain(port: number, pattern: string) {
  const peer = await RawPeer.open(port, { codecs: [3] });
  peer.write(request(1, pattern, Buffer.from(encode(1)), { codec: 3, headers }));
  return peer.next(Type.reply, Type.error);
}

test('a reply and an error reach a client in the one codec that it offered', async () => {
  const { client, port, runs } = await start();
  await Promise.all([client.call('rows', 1, key), client.failure('decline', 1, key)]);
  const [reply, error] = [await callPlain(port, 'rows'), await callPlain(port, 'decline')];
  expect([reply.codec, decode(reply.body.subarray(5))]).toEqual([3, rows]);
  expect([error.codec, decode(error.body.subarray(14))]).toEqual([
    3,
    { message: 'No', at: 2 ** 40 },
  ]);
  expect(runs()).toBe(2);
});

test('a client from before msgpack-plain can read what was first answered in it', async () => {
  const { client, port, runs } = await start('msgpack-plain');
  expect(await client.call('rows', 1, key)).toEqual(rows);
  const peer = await RawPeer.open(port, { codecs: [1, 2] });
  peer.write(request(1, 'rows', 1, { headers }));
  expect([(await peer.answer()).value, runs()]).toEqual([JSON.parse(JSON.stringify(rows)), 1]);
});

test('a reply that the codec cannot carry is an error that says the handler ran', async () => {
  const { client, port, runs } = await start();
  await client.call('huge', 1, key);
  const { type, body } = await callPlain(port, 'huge');
  expect([type, body[4], body[5], runs()]).toEqual([Type.error, 15, 1, 1]);
});
