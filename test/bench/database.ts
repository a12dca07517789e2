import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { HOST } from '../support/ports.js';

type Query = () => Promise<void>;

/**
 * A database with so many connections. Like most drivers, it runs a query whose caller has gone. It
 * keeps its own time, so late timers cost it no capacity.
 */
export function localDatabase(slots: number, queryMs: number): Query {
  const freeAt = Array<number>(slots).fill(0);
  return () => {
    const time = performance.now();
    freeAt.sort((one, other) => one - other);
    freeAt[0] = Math.max(freeAt[0], time) + queryMs;
    return sleep(freeAt[0] - time, undefined, { ref: false });
  };
}

/** The same, for several processes. Each byte is a query, and is answered with a byte, in order. */
export async function serveDatabase(slots: number, queryMs: number) {
  const query = localDatabase(slots, queryMs);
  const server = createServer({ noDelay: true }, (socket) => {
    // A provider is stopped with queries still waiting.
    socket.on('error', () => socket.destroy());
    socket.on('data', (bytes) => {
      for (let left = bytes.length; left > 0; left--) void query().then(() => socket.write('a'));
    });
  });
  await once(server.listen(0, HOST), 'listening');
  return { port: (server.address() as AddressInfo).port, close: () => void server.close() };
}

export function connectToDatabase(port: number): Query {
  const waiting: (() => void)[] = [];
  const socket = connect({ host: HOST, port, noDelay: true });
  socket.on('data', (bytes) => {
    for (const answer of waiting.splice(0, bytes.length)) answer();
  });
  return () =>
    new Promise((resolve) => {
      waiting.push(resolve);
      socket.write('q');
    });
}
