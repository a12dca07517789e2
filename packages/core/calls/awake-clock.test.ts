import { performance } from 'node:perf_hooks';
import { beforeEach, expect, test, vi } from 'vitest';
import { useVirtualClock } from '../../../test/support/simulated-link.js';
import { AwakeClock } from './awake-clock.js';

let stalledMs = 0;
beforeEach(() => {
  useVirtualClock(0);
  stalledMs = 0;
  performance.now = () => Date.now() + stalledMs;
});

/** Gives what is left of a limit, which has an alarm as a call's has. */
function startLimit(limitMs: number) {
  const clock = new AwakeClock();
  const endsAt = clock.awakeNow() + limitMs;
  const leftMs = () => endsAt - clock.awakeNow();
  const onAlarm = () => clock.set(alarm, leftMs() > 0 ? performance.now() + leftMs() : Infinity);
  const alarm = { alarmAt: Infinity, alarmIndex: -1, onAlarm };
  onAlarm();
  return { clock, leftMs, end: () => clock.clear(alarm) };
}

function stall(ms: number) {
  stalledMs += ms;
  vi.advanceTimersToNextTimer();
}

test.each([
  [30, 0],
  [400, 0],
  [400, 390],
  [30_000, 29_000],
])('a limit of %s ms outlasts a stall that begins after %s ms', (limitMs, afterMs) => {
  const { leftMs } = startLimit(limitMs);
  vi.advanceTimersByTime(afterMs);
  stall(5000);
  expect(leftMs()).toBeGreaterThan(Math.max(limitMs - afterMs - 70, 0));
  vi.advanceTimersByTime(limitMs - afterMs + 10);
  expect(leftMs()).toBeLessThanOrEqual(0);
});

test('a limit ends in a process that stalls at every turn', () => {
  const { leftMs } = startLimit(400);
  for (let turn = 0; turn < 20; turn++) stall(200);
  expect(leftMs()).toBeLessThanOrEqual(0);
});

test('a limit ends in a process that stalls at every turn, and always has an alarm due', () => {
  const { clock, leftMs } = startLimit(400);
  const onAlarm = () => clock.set(other, performance.now() + 1);
  const other = { alarmAt: Infinity, alarmIndex: -1, onAlarm };
  onAlarm();
  for (let turn = 0; turn < 20; turn++) stall(30);
  expect(leftMs()).toBeLessThanOrEqual(0);
});

test('a limit outlasts a few stalls in a row', () => {
  const { leftMs } = startLimit(400);
  for (let turn = 0; turn < 5; turn++) stall(2000);
  expect(leftMs()).toBeGreaterThan(0);
});

test('no timer runs once no alarm is set', () => {
  startLimit(30_000).end();
  vi.advanceTimersByTime(50);
  expect(vi.getTimerCount()).toBe(0);
});
