import { once } from 'node:events';
import { connect, type Server, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { EventPattern } from '@nestjs/microservices';
import type { WireContext } from 'nestwire';
import { lastValueFrom } from 'rxjs';
import { expect, onTestFinished, test } from 'vitest';
import { controllerOf, logs, startProvider } from '../support/apps.js';
import { makeCertificate } from '../support/certificates.js';
import { stockClient } from '../support/stock.js';
import { gate, until } from '../support/waiting.js';

/** Closes a provider that has room for two events, none of which ends. Gives its lines about dropped ones. */
async function closeAfterEvents(count: number) {
  const hasStarted = gate();
  function paid() {
    hasStarted.open();
    return new Promise(() => undefined);
  }
  const { app, server, port } = await startProvider(
    { controllers: [controllerOf({ paid }, EventPattern)] },
    { acceptNestTcp: true, maxConcurrentCalls: 2, gracePeriodMs: 50 },
  );
  const accepted = once(server.unwrap<Server>(), 'connection');
  const { client } = stockClient(port);
  await client.connect();
  for (let index = 0; index < count; index++)
    await lastValueFrom(client.emit('paid', index), { defaultValue: undefined });
  const [socket] = await accepted;
  // Nest 10's client has no `unwrap`.
  const own: Socket = (client as any).socket.netSocket;
  await until(() => socket.bytesRead === own.bytesWritten);
  await hasStarted.opened;
  await app.close();
  return logs.filter((line) => line.startsWith('Dropped'));
}

test("a provider says so if it closes with a stock client's events still unread", async () => {
  expect(await closeAfterEvents(20)).toEqual([
    expect.stringMatching(/^Dropped unread messages from 127\.0\.0\.1:\d+\. .*gracePeriodMs/),
  ]);
});

test('it says nothing of the kind if all have started', async () => {
  expect(await closeAfterEvents(1)).toEqual([]);
});

test('a drain sends a stock client away once its calls are answered, and its events run on', async () => {
  const steps: string[] = [];
  const mayEnd = gate();
  async function paid() {
    steps.push('event began');
    await mayEnd.opened;
    steps.push('event ended');
  }
  async function total(_: unknown, context: WireContext) {
    steps.push('call began');
    await once(context.closing, 'abort');
    return 42;
  }
  const { app, port } = await startProvider(
    { controllers: [controllerOf({ paid }, EventPattern), controllerOf({ total })] },
    { acceptNestTcp: true, gracePeriodMs: 2000 },
  );
  const { client, collect } = stockClient(port);
  await lastValueFrom(client.emit('paid', 1), { defaultValue: undefined });
  const hungUp = once((client as any).socket.netSocket, 'close');
  const answer = collect('total');
  await until(() => steps.length === 2);

  const closed = app.close().then(() => steps.push('closed'));
  expect(await answer).toEqual([42]);
  await hungUp;
  mayEnd.open();
  await closed;
  expect([steps.slice(2), logs]).toEqual([['event ended', 'closed'], []]);
});

/** Begins to close a provider that has one connection, on which nothing has been sent. */
async function drainSilentSocket() {
  const events: unknown[] = [];
  const paid = (order: unknown) => events.push(order);
  const { app, server, port } = await startProvider(
    { controllers: [controllerOf({ paid }, EventPattern)] },
    { acceptNestTcp: true, gracePeriodMs: 60_000 },
  );
  const accepted = once(server.unwrap<Server>(), 'connection');
  const socket = connect({ host: '127.0.0.1', port, allowHalfOpen: true }).resume();
  onTestFinished(() => void socket.destroy());
  await accepted;
  const closed = app.close();
  await once(socket, 'end');
  return { socket, closed, events };
}

test('a drain sends away a stock client that has sent nothing, and runs an event that was on its way', async () => {
  const { socket, closed, events } = await drainSilentSocket();
  const packet = JSON.stringify({ pattern: 'paid', data: 7 });
  socket.end(`${packet.length}#${packet}`);
  await closed;
  expect([events, logs]).toEqual([[7], []]);
});

test('a silent peer that never closes does not hold the drain for its grace period', async () => {
  const { closed } = await drainSilentSocket();
  await closed;
  expect(logs).toEqual([]);
});

test('a drain runs the first event of a stock client that is still in its TLS handshake', async () => {
  const events: unknown[] = [];
  const tls = await makeCertificate('provider');
  const { app, server, port } = await startProvider(
    { controllers: [controllerOf({ paid: (order) => events.push(order) }, EventPattern)] },
    { acceptNestTcp: true, tls },
  );
  const accepted = once(server.unwrap<Server>(), 'connection');
  const raw = connect({ host: '127.0.0.1', port });
  onTestFinished(() => void raw.destroy());
  await accepted;
  const closed = app.close();
  await until(() => !server.unwrap<Server>().listening);
  const packet = JSON.stringify({ pattern: 'paid', data: 7 });
  connectTls({ socket: raw, host: '127.0.0.1', ca: tls.cert })
    .on('error', () => undefined)
    .resume()
    .write(`${packet.length}#${packet}`);
  await closed;
  expect([events, logs]).toEqual([[7], []]);
});
