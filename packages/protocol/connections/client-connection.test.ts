import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type OnReadOpts, type Socket } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { encodeFrames, frameBytes } from '../frames/frame-encoder.js';
import { welcomeFrame } from '../frames/handshake.js';
import { ClientConnection } from './client-connection.js';

const host = '127.0.0.1';
const settings = { codecs: [1], maxMessageBytes: 1024, heartbeatMs: 60_000, checksum: false };
const storeId = 'ab'.repeat(16);

/** A server that answers each connection with a welcome, and then hangs up. */
async function startServer() {
  const welcome = welcomeFrame({ ...settings, maxConcurrentCalls: 1, storeId });
  const server = createServer((socket) => {
    socket.on('error', () => undefined).resume();
    socket.end(encodeFrames([welcome], false, frameBytes(welcome, false)));
  });
  onTestFinished(() => void server.close());
  await once(server.listen(0, host), 'listening');
  return (server.address() as AddressInfo).port;
}

/** Resolves to the store's id in the welcome, and rejects if the connection closes first. */
function handshake(openSocket: (onread: OnReadOpts) => Socket, onOpen = () => {}) {
  return new Promise<string>((resolve, reject) => {
    const connection: ClientConnection = new ClientConnection(openSocket, settings, {
      onOpen() {
        onOpen();
        resolve(connection.storeId.toString('hex'));
      },
      onRetire: () => undefined,
      onClose: (error) => reject(error ?? new Error('closed')),
    });
    onTestFinished(() => connection.destroy());
  });
}

test.each<[string, OnReadOpts['buffer']]>([
  ['a new buffer for each read, as Bun does', () => Buffer.alloc(1024)],
  ['one small buffer, which each read overwrites', Buffer.alloc(5)],
  ['a Uint8Array that starts partway into its memory', new Uint8Array(64).subarray(7)],
])('the client reads from a runtime that hands onread %s', async (_, buffer) => {
  const port = await startServer();
  const opened = handshake((onread) => connect({ host, port, onread: { ...onread, buffer } }));
  expect(await opened).toBe(storeId);
});

test('under Bun, a TLS read is acted on after its callback, and before a hang-up behind it', async () => {
  const port = await startServer();
  process.versions.bun = '1.3.14';
  onTestFinished(() => {
    delete process.versions.bun;
  });
  let isReading = false;
  let wasOpenedWhileReading: boolean | undefined;
  const openSocket = (onread: OnReadOpts) => {
    const callback: OnReadOpts['callback'] = (length, filled) => {
      isReading = true;
      onread.callback(length, filled);
      process.nextTick(() => (isReading = false));
      return true;
    };
    const socket = connect({ host, port, onread: { buffer: Buffer.alloc(5), callback } });
    return Object.assign(socket, { encrypted: true });
  };
  expect(await handshake(openSocket, () => (wasOpenedWhileReading = isReading))).toBe(storeId);
  expect(wasOpenedWhileReading).toBe(false);
});
