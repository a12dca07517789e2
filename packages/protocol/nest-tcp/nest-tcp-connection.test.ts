import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { ReadBudget } from '../connections/read-budget.js';
import type { ServerTransportListener } from '../connections/server-transport.js';
import { NO_BYTES } from '../frames/frame.js';
import { NO_STORE_ID } from '../frames/handshake.js';
import { NestTcpConnection } from './nest-tcp-connection.js';

const MIB = 1024 * 1024;
// Parsed messages may then take 8 MiB.
vi.mock('node:v8', () => ({ getHeapStatistics: () => ({ heap_size_limit: 64 * 1024 * 1024 }) }));

function eventOf(length: number): Buffer {
  const text = JSON.stringify({ pattern: 'row', data: 'x'.repeat(length) });
  return Buffer.from(`${text.length}#${text}`);
}

/** A connection whose provider has room for `room` more events. */
async function open() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const peer = connect((server.address() as AddressInfo).port, '127.0.0.1');
  const [socket] = (await once(server, 'connection')) as [Socket];
  const provider = { room: 0 };
  const listener: Partial<ServerTransportListener> = {
    hasRoomFor: () => provider.room > 0,
    onEvent() {
      provider.room--;
      return true;
    },
    onDropped: () => undefined,
    onClose: () => undefined,
  };
  const settings = {
    codecs: [],
    maxMessageBytes: 16 * MIB,
    heartbeatMs: 60_000,
    maxConcurrentCalls: 1000,
    storeId: NO_STORE_ID,
  };
  const budget = new ReadBudget(256 * MIB);
  const connection = new NestTcpConnection(
    socket,
    settings,
    budget,
    listener as ServerTransportListener,
    {},
  );
  onTestFinished(() => {
    peer.destroy();
    connection.destroy();
    server.close();
  });
  return { connection, provider };
}

test("the events that a backlog has got through do not hold up another client's large one", async () => {
  const [importer, other] = [await open(), await open()];
  const [row, report] = [eventOf(100_000), eventOf(4 * MIB)];
  importer.connection.receive(Buffer.concat(Array.from({ length: 60 }, () => row)));
  for (let rows = 1; rows < 60; rows++) {
    importer.provider.room = 1;
    importer.connection.receive(NO_BYTES);
    if (rows % 10 > 0) continue;
    other.provider.room = 1;
    other.connection.receive(report);
    expect(other.provider.room).toBe(0);
  }
});
