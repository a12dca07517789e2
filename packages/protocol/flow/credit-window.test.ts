import { performance } from 'node:perf_hooks';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { CreditPool } from './credit-pool.js';
import { CreditWindow } from './credit-window.js';

const MIB = 2 ** 20;
const VALUE_BYTES = 1024;
let timeMs = 0;

beforeEach(() => {
  vi.spyOn(performance, 'now').mockImplementation(() => timeMs);
});
afterEach(() => {
  vi.restoreAllMocks();
});

/** A stream whose sender uses all its credit in each round trip of 1 ms. */
function openStream(pool: CreditPool) {
  let onPong: ((roundTripMs: number) => void) | undefined;
  const stream = {
    credit: 0,
    grant(bytes: number) {
      stream.credit += bytes;
    },
    measureRoundTrip(callback: (roundTripMs: number) => void) {
      onPong = callback;
      return true;
    },
    read(bytes: number) {
      stream.credit -= bytes;
      window.onRead(bytes);
    },
    readQuickly(roundTrips: number) {
      for (let trip = 0; trip < roundTrips; trip++) {
        for (let left = stream.credit; left > 0; left -= VALUE_BYTES) stream.read(VALUE_BYTES);
        window.onDemand();
        timeMs++;
        onPong?.(1);
      }
    },
  };
  const window = new CreditWindow(stream, pool);
  stream.credit = window.firstBytes;
  return { stream, window };
}

test('a stream starts small once the pool is spent, and soon grows if it is read quickly', () => {
  const pool = new CreditPool(MIB);
  const [first, second] = [openStream(pool), openStream(pool)];
  expect([first.stream.credit, second.stream.credit]).toEqual([MIB, 16 * 1024]);
  second.stream.readQuickly(5);
  expect(second.stream.credit).toBeGreaterThan(0.75 * MIB);
  first.window.release();
  second.window.release();
  expect(pool).toMatchObject({ baseBytes: MIB, growthBytes: 64 * MIB, borrowers: new Set() });
});

test('a value that outsizes its window is read ahead only while the pool covers it', () => {
  const pool = new CreditPool(6 * MIB);
  const [first, second] = [openStream(pool), openStream(pool)];
  first.stream.read(4 * MIB);
  second.stream.read(4 * MIB);
  second.window.reportProgress();
  expect([first.stream.credit > 0, second.stream.credit > 0]).toEqual([true, false]);
  second.window.onDemand();
  expect(second.stream.credit).toBe(MIB);
  second.window.release();
});

test('streams that have gone quiet give their growth to one that needs it', () => {
  const pool = new CreditPool(0);
  pool.growthBytes = MIB;
  openStream(pool).stream.readQuickly(5);
  timeMs += 2000;
  const { stream } = openStream(pool);
  stream.readQuickly(5);
  expect(stream.credit).toBeGreaterThan(0.75 * MIB);
});
