// A provider closes while a message to or from a stock client is half sent, and its link shows no progress.
import { connect, type Server } from 'node:net';
import { join } from 'node:path';
import { EventPattern } from '@nestjs/microservices';
import { expect, onTestFinished, test, vi } from 'vitest';
import { controllerOf, startProvider } from '../support/apps.js';
import { tempFolder } from '../support/providers.js';
import { until } from '../support/waiting.js';

const REPORT = 'x'.repeat(4 * 1024 * 1024);

function packetOf(message: object): string {
  const text = JSON.stringify(message);
  return `${text.length}#${text}`;
}

/** Sends `bytes`, which start with a whole message. Then the provider closes, and three seconds pass. */
async function closeAfter(bytes: string) {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const seen: unknown[] = [];
  const paid = (order: unknown) => seen.push(order);
  function report() {
    seen.push('report');
    return REPORT;
  }
  // A Unix socket, since loopback TCP can buffer a whole reply.
  const path = join(tempFolder(), 's');
  const { app, server } = await startProvider(
    { controllers: [controllerOf({ paid }, EventPattern), controllerOf({ report })] },
    { port: path, acceptNestTcp: true, gracePeriodMs: 60_000 },
  );
  const socket = connect(path).on('error', () => undefined);
  onTestFinished(() => void socket.destroy());
  socket.write(bytes);
  await until(() => seen.length > 0);
  const closed = app.close();
  await until(() => !server.unwrap<Server>().listening);
  vi.advanceTimersByTime(3000);
  return { socket, closed, seen };
}

test('a reply that is on its way arrives whole', async () => {
  const { socket, closed } = await closeAfter(packetOf({ pattern: 'report', data: 0, id: 'a' }));
  const received = Buffer.concat(await socket.toArray());
  await closed;
  expect(received.length).toBeGreaterThan(REPORT.length);
});

test('an event that is on its way runs', async () => {
  const [first, second] = [1, 2].map((data) => packetOf({ pattern: 'paid', data }));
  const { socket, closed, seen } = await closeAfter(first + second.slice(0, 10));
  socket.end(second.slice(10));
  await closed;
  expect(seen).toEqual([1, 2]);
});

test('a call that is on its way is refused, and the client is then sent away', async () => {
  const late = packetOf({ pattern: 'report', data: 0, id: 'a' });
  const first = packetOf({ pattern: 'paid', data: 1 });
  const { socket, closed } = await closeAfter(first + late.slice(0, 10));
  socket.write(late.slice(10));
  expect(Buffer.concat(await socket.toArray()).toString()).toContain('The provider is closing.');
  await closed;
});
