// A client facing providers that were written from the specification, with less than nestwire has.
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Repeatable } from 'nestwire';
import { expect, onTestFinished, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import { HOST, listen } from '../support/ports.js';
import { frame, RawPeer, relayTo, Type, welcome } from '../support/raw-peer.js';
import { until } from '../support/waiting.js';

const RECORDLESS = { codecs: [2], keepsRecords: false, storeId: undefined };

async function startBare(fields: object) {
  const peers: RawPeer[] = [];
  const server = createServer((socket) => {
    peers.push(new RawPeer(socket));
    socket.write(welcome(fields));
  });
  onTestFinished(() => void server.close());
  const port = await listen(server);
  const requests = () =>
    peers.flatMap(({ frames }) => frames.filter(({ type }) => type === Type.request));
  return { port, address: `${HOST}:${port}`, peers, requests };
}

test('a call to a provider that keeps no records is not resent, and the error says why', async () => {
  const { port, peers, requests } = await startBare(RECORDLESS);
  const failure = clientOf(port, { codec: 'json', retries: 3 }).failure('pay', 1);
  await until(() => requests().length === 1);
  peers[0].socket.destroy();
  expect(await failure).toMatchObject({
    outcome: 'unknown',
    message: expect.stringContaining('keeps no records'),
  });
  // Its flags, which would announce a retry tag.
  expect(requests().map(({ body }) => body[9])).toEqual([0]);
});

test('an attempt there that is slow still has until the deadline', async () => {
  const { port, peers, requests } = await startBare(RECORDLESS);
  const reply = clientOf(port, { codec: 'json', retries: 3, attemptTimeoutMs: 20 }).call('pay', 1);
  await until(() => requests().length === 1);
  await sleep(200);
  peers[0].write(frame(Type.reply, Buffer.of(0, 0, 0, 1, 3, 0x37), 2));
  expect([await reply, requests().length]).toEqual([7, 1]);
});

test('a call that may have run elsewhere is not resent to it', async () => {
  const bare = await startBare(RECORDLESS);
  const relay = await relayTo((await startHandlers({ pay: [Repeatable(), () => 1] })).port);
  const client = clientOf(undefined, {
    addresses: [relay.address, bare.address],
    balancer: { pick: ([first]) => first },
    codec: 'json',
    retries: 3,
    connectTimeoutMs: 300,
  });
  await until(
    async () => (await client.connect(), bare.peers.length === 1 && relay.connections === 1),
  );
  relay.once('reply', () => (relay.close(), 'cut'));
  expect(await client.failure('pay', 1)).toMatchObject({ outcome: 'unknown' });
  expect(bare.requests()).toEqual([]);
});

test('a client facing a JSON-only provider is told to change its own codec', async () => {
  const { port } = await startBare({ codecs: [2] });
  expect((await clientOf(port).failure('pay', 1)).message).toContain(
    "does not have the codec 'msgpack'. Set the client's codec option to 'json'.",
  );
});
