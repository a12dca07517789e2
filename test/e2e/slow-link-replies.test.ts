// A caller that reads steadily, while a reply waits behind what has been written to its socket already.
import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { controllerOf, logs, startProvider } from '../support/apps.js';
import { tempFolder } from '../support/providers.js';
import { until } from '../support/waiting.js';

const MIB = 1024 * 1024;
const HEARTBEAT_MS = 1000;

function packetOf(id: string, length: number): string {
  const text = JSON.stringify({ pattern: 'report', data: length, id });
  return `${text.length}#${text}`;
}

test('a caller that takes longer than three heartbeats over one reply is not cut off', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  // A Unix socket, since loopback TCP can buffer a whole reply.
  const path = join(tempFolder(), 's');
  let answered = 0;
  function report(length: number) {
    answered++;
    return 'x'.repeat(length);
  }
  await startProvider(
    { controllers: [controllerOf({ report })] },
    { port: path, acceptNestTcp: true, heartbeatMs: HEARTBEAT_MS },
  );
  const socket = connect(path);
  onTestFinished(() => void socket.destroy());
  socket.write(packetOf('first', 15 * MIB) + packetOf('second', MIB));
  await until(() => answered === 2);

  let readBytes = 0;
  let beats = 0;
  for await (const chunk of socket) {
    readBytes += chunk.length;
    if (readBytes > 16 * MIB) break;
    if (readBytes < (beats + 1) * 2 * MIB) continue;
    beats++;
    vi.advanceTimersByTime(HEARTBEAT_MS);
  }
  expect(logs).toEqual([]);
  expect(readBytes).toBeGreaterThan(16 * MIB);
});
