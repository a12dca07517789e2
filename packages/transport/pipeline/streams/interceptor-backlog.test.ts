import { performance } from 'node:perf_hooks';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { InterceptorBacklog } from './interceptor-backlog.js';
import { MemoryWatch } from './memory-watch.js';

const MIB = 2 ** 20;

beforeEach(() => {
  vi.useFakeTimers();
  vi.spyOn(performance, 'now').mockImplementation(() => Date.now());
});
afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
});

/** Pushes `count` values as a source would. `holds` says whether those that do not come out take memory. */
function pour(count: number, bytes: number, holds = false) {
  const state = { made: 0, otherBytes: 0, result: 'pouring' };
  const backlog = new InterceptorBacklog(
    new MemoryWatch(64 * MIB, () => (holds ? state.made * bytes : 0) + state.otherBytes),
  );
  void (async () => {
    while (state.made < count) {
      state.made++;
      backlog.onHeld(bytes);
      if (backlog.isFull && !(await backlog.waitForRoom())) return (state.result = 'gave up');
    }
    return (state.result = 'done');
  })();
  return { backlog, state };
}

test('the source stays 16 values ahead of an interceptor that keeps up', async () => {
  const { backlog, state } = pour(1000, 8);
  let mostAhead = 0;
  for (let out = 0; out < 500; out++) {
    await vi.advanceTimersByTimeAsync(5);
    mostAhead = Math.max(mostAhead, state.made - out);
    backlog.onReleased(8, 1);
  }
  expect(mostAhead).toBe(16);
});

test('the limit on values yields quickly if nothing comes out', async () => {
  const { state } = pour(100_000, 8);
  await vi.advanceTimersByTimeAsync(150);
  expect(state.made).toBe(1024);
  await vi.advanceTimersByTimeAsync(200);
  expect(state.result).toBe('done');
});

test('an interceptor that gives values on a timer of its own does not set the pace', async () => {
  const { backlog, state } = pour(10_000, 8);
  const timer = setInterval(() => backlog.onReleased(8, 1), 50);
  await vi.advanceTimersByTimeAsync(1500);
  clearInterval(timer);
  expect(state.result).toBe('done');
});

test('64 MiB is the limit for as long as anything comes out', async () => {
  const { backlog, state } = pour(1000, MIB, true);
  for (let out = 0; out < 100; out++) {
    await vi.advanceTimersByTimeAsync(4000);
    expect(state.made - out).toBe(64);
    backlog.onReleased(MIB, 1);
  }
});

test("a page's rows free only their own room", async () => {
  const { backlog, state } = pour(1000, MIB, true);
  for (let row = 0; row < 1000; row++) {
    await vi.advanceTimersByTimeAsync(4);
    backlog.onReleased(1000, 1);
  }
  expect(state.made).toBe(66);
});

test('values that come out smaller cost only a short pause at 64 MiB', async () => {
  const { backlog, state } = pour(200, MIB, true);
  for (let ms = 0, out = 0; ms < 1000; ms++) {
    await vi.advanceTimersByTimeAsync(1);
    for (; out < state.made; out++) backlog.onReleased(8, 1);
  }
  expect(state.result).toBe('done');
});

test('any amount that is dropped goes through, for some 10 s of waiting in all', async () => {
  const { state } = pour(5000, MIB);
  await vi.advanceTimersByTimeAsync(5000);
  expect(state.made).toBe(64);
  await vi.advanceTimersByTimeAsync(9000);
  expect(state.result).toBe('done');
});

test("other work's memory does not stop a stream that is dropped", async () => {
  const { state } = pour(1000, MIB);
  await vi.advanceTimersByTimeAsync(6000);
  state.otherBytes = 300 * MIB;
  await vi.advanceTimersByTimeAsync(6000);
  expect(state.result).toBe('done');
});

test('nor does a heartbeat among its values', async () => {
  const { backlog, state } = pour(3_000_000, 8);
  const timer = setInterval(() => backlog.onReleased(8, 1), 200);
  await vi.advanceTimersByTimeAsync(12_000);
  clearInterval(timer);
  expect(state.result).toBe('done');
});

test('a batch frees the room of all its values, and a value that has grown only its own', async () => {
  const { backlog, state } = pour(1000, MIB, true);
  await vi.advanceTimersByTimeAsync(200);
  backlog.onReleased(10 * MIB, 10);
  backlog.onReleased(10 * MIB, 1);
  await vi.advanceTimersByTimeAsync(10);
  expect(state.made).toBe(64 + 11);
});

test('a slow interceptor that gives many small values for each stays bounded', async () => {
  const { backlog, state } = pour(1000, 4 * MIB, true);
  for (let page = 0; page < 30; page++) {
    await vi.advanceTimersByTimeAsync(300);
    for (let row = 0; row < 20; row++) backlog.onReleased(8, 1);
  }
  expect(state.made).toBeLessThanOrEqual(50);
});

test('values that are held in silence stop the source for good, and fail the call in the end', async () => {
  const { state } = pour(5000, MIB, true);
  await vi.advanceTimersByTimeAsync(60_000);
  expect(state).toMatchObject({ made: 128, result: 'pouring' });
  await vi.advanceTimersByTimeAsync(15_000);
  expect(state).toMatchObject({ made: 128, result: 'gave up' });
});

test.each([
  [false, false],
  [true, true],
])('a value that overtakes others frees them, unless any came out late (%s)', (wasLate, isFull) => {
  const backlog = new InterceptorBacklog();
  if (wasLate) backlog.onReleased(8, 1);
  backlog.onHeld(64 * MIB);
  backlog.onPassedThrough();
  expect(backlog.isFull).toBe(isFull);
});

test('closing ends a wait, and leaves no timer', async () => {
  const { backlog, state } = pour(1, 64 * MIB);
  backlog.close();
  await vi.advanceTimersByTimeAsync(0);
  expect([state.result, vi.getTimerCount()]).toEqual(['done', 0]);
});
