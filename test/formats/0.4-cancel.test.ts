// A CANCEL with a reason and without, as release 0.4 sends it. Every later release must pass these with
// the fixture as it is.
import { createServer } from 'node:net';
import { NEVER } from 'rxjs';
import { expect, onTestFinished, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import { record } from '../support/channels.js';
import { listen } from '../support/ports.js';
import { until } from '../support/waiting.js';
import frames from './0.4-cancel-frames.json' with { type: 'json' };
import { bytes, openRecorded } from './recording.js';

const { handshake, calls } = frames;

test("today's server reads why a 0.4 client has cancelled", async () => {
  const { port } = await startHandlers({ slow: () => NEVER });
  const { peer } = await openRecorded(port, handshake.client);
  const ends = record('nestwire:server:end');
  for (const [index, { name, code, request, cancel }] of calls.entries()) {
    peer.write(bytes(request + cancel));
    expect((await until(() => ends[index])).error?.code, name).toBe(code);
  }
});

test("today's client tells a 0.4 server why it has cancelled", async () => {
  let received = '';
  const server = createServer((socket) => {
    socket.on('error', () => undefined);
    socket.once('data', () => {
      socket.write(bytes(handshake.server));
      socket.on('data', (chunk) => (received += chunk.toString('hex')));
    });
  });
  onTestFinished(() => void server.close());
  const client = clientOf(await listen(server), { timeoutMs: Infinity });
  await client.failure('slow', 7, { attemptTimeoutMs: 20 });
  client.send('slow', 7).subscribe().unsubscribe();
  const expected = calls.map(({ request, cancel }) => request + cancel).join('');
  expect(await until(() => received.length >= expected.length && received)).toBe(expected);
});
