// Plays one side of a recorded conversation. Its frames are in hex.
import { createServer } from 'node:net';
import type { WireClientOptions } from 'nestwire';
import { expect, onTestFinished } from 'vitest';
import { clientOf } from '../support/apps.js';
import { listen } from '../support/ports.js';
import { RawPeer, Type } from '../support/raw-peer.js';
import { until } from '../support/waiting.js';

export const bytes = (hex: string) => Buffer.from(hex, 'hex');

/** A client of a server that gives these answers in turn, and what that server has been sent. */
export async function clientOfRecording(steps: { server: string }[], options?: WireClientOptions) {
  const received: string[] = [];
  const server = createServer((socket) => {
    socket.on('error', () => undefined);
    socket.on('data', (chunk) => {
      socket.write(bytes(steps[received.length].server));
      received.push(chunk.toString('hex'));
    });
  });
  onTestFinished(() => void server.close());
  return { client: clientOf(await listen(server), { ...options, timeoutMs: Infinity }), received };
}

export async function openRecorded(port: number, hello: string) {
  const peer = await RawPeer.connect(port);
  peer.write(bytes(hello));
  return { peer, welcome: JSON.parse(String((await peer.next(Type.welcome)).body)) };
}

export async function expectSameAnswers(
  peer: RawPeer,
  steps: { name: string; client: string; server: string }[],
) {
  let received = '';
  peer.socket.on('data', (chunk) => (received += chunk.toString('hex')));
  for (const { name, client, server } of steps) {
    received = '';
    peer.write(bytes(client));
    expect(await until(() => received.length >= server.length && received), name).toBe(server);
  }
}
