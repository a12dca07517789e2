import { expect, test } from 'vitest';
import { backoffMs } from './backoff.js';

test('doubles up to its limit, with the upper half random', () => {
  const pauses = (random: number) =>
    [1, 2, 3, 4, 5000].map((failures) =>
      backoffMs({ firstMs: 100, maxMs: 500 }, failures, () => random),
    );
  expect(pauses(0)).toEqual([50, 100, 200, 250, 250]);
  expect(pauses(1)).toEqual([100, 200, 400, 500, 500]);
});
