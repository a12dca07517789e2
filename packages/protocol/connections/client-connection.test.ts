import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type OnReadOpts } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { encodeFrames, frameBytes } from '../frames/frame-encoder.js';
import { welcomeFrame } from '../frames/handshake.js';
import { ClientConnection } from './client-connection.js';

const settings = { codecs: [1], maxMessageBytes: 1024, heartbeatMs: 60_000, checksum: false };
const storeId = 'ab'.repeat(16);

/** A server that answers each connection with a welcome. */
async function startServer() {
  const welcome = welcomeFrame({ ...settings, maxConcurrentCalls: 1, storeId });
  const server = createServer((socket) => {
    socket.on('error', () => undefined).resume();
    socket.write(encodeFrames([welcome], false, frameBytes(welcome, false)));
  });
  onTestFinished(() => void server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return (server.address() as AddressInfo).port;
}

test.each<[string, OnReadOpts['buffer']]>([
  ['a new buffer for each read, as Bun does', () => Buffer.alloc(1024)],
  ['one small buffer, which each read overwrites', Buffer.alloc(5)],
  ['a Uint8Array that starts partway into its memory', new Uint8Array(64).subarray(7)],
])('the client reads from a runtime that hands onread %s', async (_, buffer) => {
  const port = await startServer();
  const connection = await new Promise<ClientConnection>((resolve, reject) => {
    const opening: ClientConnection = new ClientConnection(
      ({ callback }) => connect({ host: '127.0.0.1', port, onread: { buffer, callback } }),
      settings,
      { onOpen: () => resolve(opening), onRetire: () => undefined, onClose: reject },
    );
  });
  connection.destroy();
  expect(connection.storeId.toString('hex')).toBe(storeId);
});
