// Patches reach the whole process, so each app runs in a process of its own.
import { expect, test } from 'vitest';
import { freePort } from '../support/ports.js';
import { startProgram, stop } from '../support/processes.js';

async function answersOf(hasNestwire: boolean) {
  // Nest 10 takes a port of 0 for its default, 3000.
  const port = await freePort();
  const { child, ready } = await startProgram('programs/bystander', { hasNestwire, port });
  await stop(child);
  return ready;
}

test("an app's other transports answer, log and leave its errors as they do without nestwire", async () => {
  const [alone, patched] = await Promise.all([answersOf(false), answersOf(true)]);
  const doors = [
    'Express',
    'Fastify',
    'Apollo',
    'Mercurius',
    'socket.io',
    'external queue 7',
    'TCP',
  ];
  for (const door of doors) {
    expect(alone[`${door} value_mapped`].value).toContain('value');
    expect(JSON.stringify(alone[`${door} throws_http_filteredLater`])).toContain('Taken');
  }
  expect(patched).toEqual(alone);
}, 120_000);
