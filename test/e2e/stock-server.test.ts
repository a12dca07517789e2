// A consumer that was moved to WireClient before its provider was moved to WireServer.
import { createServer, type Socket } from 'node:net';
import { NestFactory } from '@nestjs/core';
import { Transport } from '@nestjs/microservices';
import { describe, expect, onTestFinished, test } from 'vitest';
import { clientOf, logs, moduleOf, startProbe } from '../support/apps.js';
import { freePort, HOST, listen } from '../support/ports.js';
import { errorOf, gate, until } from '../support/waiting.js';

const HINT = /it may be .*a Transport\.TCP server, which needs a WireServer/;

async function startStockServer() {
  const port = await freePort();
  const app = await NestFactory.createMicroservice(moduleOf({}), {
    transport: Transport.TCP,
    options: { host: HOST, port },
  });
  onTestFinished(() => app.close());
  await app.listen();
  return port;
}

function startServer(onHello: (socket: Socket) => unknown) {
  const server = createServer((socket) => {
    socket.on('error', () => undefined).once('data', () => void onHello(socket));
  });
  onTestFinished(() => void server.close());
  return listen(server);
}

describe.each([
  ["the installed Nest's stock server", startStockServer],
  ['a server that waits in silence, as Nest 10.4 and 11.0 do', () => startServer(() => undefined)],
  ['a server that hangs up, as Nest 11.2 does', () => startServer((socket) => socket.end())],
])('%s', (_, start) => {
  test('is named as a possible cause, however the client is used', async () => {
    const port = await start();
    const newClient = () => clientOf(port, { connectTimeoutMs: 1000 });
    const [health, ...errors] = await Promise.all([
      newClient().ping(),
      newClient().failure('sum'),
      errorOf(newClient().connect()),
      errorOf(newClient().tell('note')),
    ]);
    expect(health).toMatchObject([{ state: 'down', reason: expect.stringMatching(HINT) }]);
    for (const error of errors) {
      expect(error).toMatchObject({ code: 'UNAVAILABLE', outcome: 'not-run' });
      expect(error.message).toMatch(HINT);
    }
    await until(() => logs.some((line) => line.startsWith('No connection to') && HINT.test(line)));
  });

  test('is named to a call whose timeout is shorter than the dial', async () => {
    const client = clientOf(await start(), { connectTimeoutMs: 60_000, timeoutMs: 1000 });
    expect(await client.failure('sum')).toMatchObject({
      code: 'DEADLINE_EXCEEDED',
      outcome: 'not-run',
      message: expect.stringMatching(HINT),
    });
  });

  test('is named when the heartbeat gives up before the dial does', async () => {
    const client = clientOf(await start(), { connectTimeoutMs: 60_000, heartbeatMs: 100 });
    expect(await client.ping()).toMatchObject([{ reason: expect.stringMatching(HINT) }]);
  });
});

test('a port that nothing listens on is not taken for a stock server', async () => {
  const client = clientOf(await freePort(), { connectTimeoutMs: 60_000 });
  const refused = gate<unknown>();
  client.on('error', refused.open);
  await Promise.all([client.ping(), refused.opened]);
  expect((await client.failure('sum', 0, { timeoutMs: 20 })).message).toBe(
    '"sum" failed. No reply came within 20 ms (timeoutMs). No provider was connected (ECONNREFUSED).',
  );
});

test('nor is a provider whose handler is slow', async () => {
  const client = clientOf((await startProbe()).port);
  await client.connect();
  const { message } = await client.failure('endless', [], { timeoutMs: 20 });
  expect(message).not.toMatch(/Transport\.TCP|No provider/);
});
