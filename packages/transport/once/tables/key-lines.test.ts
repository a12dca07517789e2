import { performance } from 'node:perf_hooks';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import type { ServerCall } from '../../pipeline/server-call.js';
import { STILL_RUNNING } from '../claim-failures.js';
import { KeyLines } from './key-lines.js';
import { KeyWait } from './key-wait.js';

beforeEach(() => {
  vi.useFakeTimers();
  vi.spyOn(performance, 'now').mockImplementation(Date.now);
});
afterEach(() => {
  vi.restoreAllMocks();
  vi.useRealTimers();
});

/** One call has the turn, and five with a `maxWaitMs` of 0 are behind it. */
function lineUp() {
  const lines = new KeyLines();
  const call = { kind: 'request', watch: () => undefined } as unknown as ServerCall;
  lines.tryEnter('k');
  const waits = Array.from({ length: 5 }, async () => lines.enter('k', new KeyWait(call, 0)));
  return { lines, told: Promise.all(waits) };
}

test('replays that follow each other are not told that their key is running', async () => {
  const { lines, told } = lineUp();
  for (let turn = 0; turn < 6; turn++) {
    await vi.advanceTimersByTimeAsync(60);
    lines.leave('k');
  }
  expect(await told).toEqual(Array(5).fill(undefined));
  expect(lines.tryEnter('k')).toBe(true);
});

test('a turn that lasts sends them all away at once', async () => {
  const { told } = lineUp();
  await vi.advanceTimersByTimeAsync(101);
  expect(await told).toEqual(Array(5).fill(STILL_RUNNING));
});
