import { expect, test } from 'vitest';
import { toJsonLine } from './output.js';

test('writes what JSON lacks in its nearest form, and no control characters', () => {
  const value = [
    2n ** 70n,
    Buffer.from('hi'),
    new Map([[1, new Set([2])]]),
    new Int16Array([-1]),
    new Date(0),
    'a\n\u009b',
  ];
  expect(toJsonLine(value)).toBe(
    '["1180591620717411303424","aGk=",[[1,[2]]],[-1],"1970-01-01T00:00:00.000Z","a\\n\\u009b"]',
  );
  expect(toJsonLine(undefined)).toBe('null');
});
