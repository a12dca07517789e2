import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { DeserializerQueue } from './deserializer-queue.js';
import type { StockRequest } from './nest-tcp-packet.js';

const EVENT = { stockId: undefined } as StockRequest;
const CALL = { stockId: '"a"' } as StockRequest;

beforeEach(() => {
  vi.useFakeTimers();
});
afterEach(() => {
  vi.useRealTimers();
});

test('a message that hangs holds up calls for 50 ms, and events until it is given up', async () => {
  const queue = new DeserializerQueue(() => undefined);
  const onError = vi.fn<(error: unknown) => void>();
  let answerLate!: (request: StockRequest) => void;
  const hanging = new Promise<StockRequest>((resolve) => {
    answerLate = resolve;
  });
  queue.add(hanging, 10, true, onError);
  queue.add(Promise.resolve(EVENT), 10, true, onError);
  queue.add(Promise.resolve(CALL), 10, false, onError);

  await vi.advanceTimersByTimeAsync(49);
  expect(queue.take()).toBeUndefined();
  await vi.advanceTimersByTimeAsync(1);
  expect(queue.take()).toBe(CALL);
  await vi.advanceTimersByTimeAsync(29_949);
  expect(queue.take()).toBeUndefined();

  await vi.advanceTimersByTimeAsync(1);
  answerLate(CALL);
  await hanging;
  expect([queue.take(), queue.take()]).toEqual([EVENT, undefined]);
  expect(onError.mock.calls).toEqual([[new Error('the deserializer took over 30000 ms')]]);
  expect([queue.size, queue.bytes, vi.getTimerCount()]).toEqual([0, 0, 0]);
});

test('once it is cleared, nothing is left, and a late failure is not reported', async () => {
  const onEither = vi.fn<() => void>();
  const queue = new DeserializerQueue(onEither);
  queue.add(Promise.reject(new Error('late')), 10, true, onEither);
  queue.clear();
  await vi.advanceTimersByTimeAsync(0);
  expect([onEither.mock.calls, queue.size, vi.getTimerCount()]).toEqual([[], 0, 0]);
});
