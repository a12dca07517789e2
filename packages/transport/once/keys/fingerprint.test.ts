import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { digest } from '../../../core/index.js';
import { fingerprintOf } from './fingerprint.js';

test('ignores the order of keys and entries, and fields that are undefined', () => {
  expect(
    fingerprintOf({
      a: 1,
      b: {
        c: new Set([1, 2]),
        d: new Map([
          [1, 2],
          [3, 4],
        ]),
      },
      e: undefined,
    }),
  ).toBe(
    fingerprintOf({
      b: {
        d: new Map([
          [3, 4],
          [1, 2],
        ]),
        c: new Set([2, 1]),
      },
      a: 1,
    }),
  );
});

test('tells apart values that look alike', () => {
  const values = [
    1,
    '1',
    1n,
    [1],
    [[1]],
    new Set([1]),
    { 0: 1 },
    new Map([[0, 1]]),
    new Set([[0, 1]]),
    null,
    undefined,
    'null',
    [],
    {},
    [1, 2],
    [2, 1],
    ['1,2'],
    new Date(1),
    new Date(1).toISOString(),
    Buffer.of(1),
    new Int8Array([1]),
    Buffer.of(2),
    { a: 'b', c: 'd' },
    { a: 'b","c":"d' },
    '\ud800',
    '\ufffd',
  ];
  expect(new Set(values.map(fingerprintOf)).size).toBe(values.length);
});

test('is what released providers compute, for any JSON', async () => {
  const released = (value: any): string => {
    if (typeof value !== 'object' || value === null)
      return typeof value === 'string' ? JSON.stringify(value) : String(value);
    if (Array.isArray(value)) return `[${value.map(released).join()}]`;
    const fields = Object.entries(value).map(
      ([key, field]) => `${JSON.stringify(key)}:${released(field)}`,
    );
    return `{${fields.sort().join()}}`;
  };
  const text = fc.string({
    unit: fc.constantFrom('a', 'b', ' ', '!', '"', '\\', '\n', '\ud800', 'ż', '1'),
    maxLength: 3,
  });
  const values = fc.dictionary(text, fc.oneof(text, fc.jsonValue(), fc.dictionary(text, text)));
  await fc.assert(
    fc.property(values, (value) => {
      expect(fingerprintOf(value)).toBe(digest(released(value)));
    }),
    { seed: 1, numRuns: 2000 },
  );
});
