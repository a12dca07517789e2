import { expect, onTestFinished, test } from 'vitest';
import { clientOf } from '../support/apps.js';
import { startProgram, stop } from '../support/processes.js';

const EMPTY_OBJECT_BYTES = 72;

test.each([
  { eventShare: 0.48, taken: 1, callShare: 0.1 },
  { eventShare: 0.1, taken: 3, callShare: 0.8 },
])('events that wait for a limited handler leave others room to decode (%o)', async (sizes) => {
  const heap = ['--max-old-space-size=128', '--max-semi-space-size=4'];
  const { child, ready } = await startProgram('programs/printer', {}, heap);
  onTestFinished(() => stop(child));
  const rowsOf = (share: number) =>
    Array.from({ length: (share * ready.limitBytes) / EMPTY_OBJECT_BYTES }, () => ({}));
  const [event, call] = [rowsOf(sizes.eventShare), rowsOf(sizes.callShare)];
  const client = clientOf(ready.port, { busyWaitMs: 0 });
  for (let sent = 0; sent < sizes.taken; sent++) await client.tell('print', event);
  await expect(client.tell('print', event)).rejects.toThrow('@MaxConcurrentCalls');
  expect(await client.call('count', call)).toBe(call.length);
});
