import { expect, test } from 'vitest';
import { Ejection } from './ejection.js';

/** Gives whether it is due after each failure. */
const fail = (ejection: Ejection, times: number) =>
  Array.from({ length: times }, () => {
    ejection.recordFailure();
    return ejection.isDue;
  });

test('is due after five failures in a row', () => {
  const ejection = new Ejection();
  fail(ejection, 4);
  ejection.recordAnswer();
  expect(fail(ejection, 5)).toEqual([false, false, false, false, true]);
});

test('after a probe, one failure is enough and the time doubles, until a call is answered', () => {
  const ejection = new Ejection();
  expect(ejection.eject(() => 1)).toBe(1000);
  ejection.restore();
  expect(fail(ejection, 1)).toEqual([true]);
  expect(ejection.eject(() => 1)).toBe(2000);
  ejection.restore();
  ejection.recordAnswer();
  expect([...fail(ejection, 1), ejection.eject(() => 1)]).toEqual([false, 1000]);
});
