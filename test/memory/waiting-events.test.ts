import { expect, onTestFinished, test } from 'vitest';
import { clientOf } from '../support/apps.js';
import { startProgram, stop } from '../support/processes.js';

const EMPTY_OBJECT_BYTES = 72;

test('events that wait for a limited handler leave other handlers room to decode', async () => {
  const heap = ['--max-old-space-size=128', '--max-semi-space-size=4'];
  const { child, ready } = await startProgram('programs/printer', {}, heap);
  onTestFinished(() => stop(child));
  const length = Math.floor((0.3 * ready.limitBytes) / EMPTY_OBJECT_BYTES);
  const rows = Array.from({ length }, () => ({}));
  const client = clientOf(ready.port, { busyWaitMs: 0 });
  await client.tell('print', rows);
  await client.tell('print', rows);
  await expect(client.tell('print', rows)).rejects.toThrow('@MaxConcurrentCalls');
  expect(await client.call('count', rows)).toBe(length);
});
