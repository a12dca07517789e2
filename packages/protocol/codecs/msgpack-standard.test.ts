import { expect, test } from 'vitest';
import { msgpackPlainCodec as codec } from './msgpack-codec.js';

const decode = (hex: string) => codec.decode(Buffer.from(hex.replaceAll(' ', ''), 'hex'));

test.each([
  [1_700_000_000_000, 'd3 0000018bcfe56800'],
  [-(2 ** 31) - 1, 'd3 ffffffff7fffffff'],
  [2 ** 53 - 1, 'd3 001fffffffffffff'],
  [2n ** 53n, 'd3 0020000000000000'],
  [-(2n ** 63n), 'd3 8000000000000000'],
  [2n ** 64n - 1n, 'cf ffffffffffffffff'],
  [2 ** 53, 'cb 4340000000000000'],
  [100, '64'],
  [new Date(1000), 'd6ff 00000001'],
  [{ a: [2 ** 40] }, '81 a161 91 d3 0000010000000000'],
  [undefined, ''],
])('%o is exactly %s', (value, hex) => {
  expect(codec.encode(value).toString('hex')).toBe(hex.replaceAll(' ', ''));
  expect(decode(hex)).toStrictEqual(value);
});

test.each([
  [
    [new Set([1, 2]), 'next'],
    [[1, 2], 'next'],
  ],
  [
    new Map<unknown, unknown>([
      [1, 'a'],
      [2n ** 60n, 'b'],
      ['c', undefined],
    ]),
    { 1: 'a', '1152921504606846976': 'b' },
  ],
  [
    { a: undefined, b: [undefined, () => 1], c: Array(1) },
    { b: [null, null], c: [null] },
  ],
  [
    [5n, new Date(NaN), 'a\ud800'],
    [5, null, 'a\ufffd'],
  ],
  [
    [Uint8Array.of(1), new ArrayBuffer(1), Float32Array.of(0.5), BigInt64Array.of(7n)],
    [Buffer.of(1), Buffer.of(0), [0.5], [7]],
  ],
])('%o arrives as %o', (sent, received) => {
  expect(codec.decode(codec.encode(sent))).toStrictEqual(received);
});

test('an object of more than 65,535 keys is one map', () => {
  const wide = Object.fromEntries(Array.from({ length: 70_000 }, (_, index) => [`k${index}`, 0]));
  expect(Object.keys(codec.decode(codec.encode(wide)) as object)).toHaveLength(70_000);
});

test('integer keys of every width become strings', () => {
  expect(decode('85 01 c0 ff c0 cd0100 c0 d080 c0 cf ffffffffffffffff c0')).toStrictEqual({
    1: null,
    '-1': null,
    256: null,
    '-128': null,
    '18446744073709551615': null,
  });
});

test.each([
  [2n ** 64n, 'more than 64 bits'],
  [new Map([[1.5, 0]]), 'neither a string nor an integer'],
  [
    new Map<unknown, number>([
      [1, 0],
      ['1', 0],
    ]),
    'the same string',
  ],
  [new Map([['__proto__', {}]]), '__proto__'],
])('%o cannot be sent', (value, reason) => {
  expect(() => codec.encode(value)).toThrow(reason);
});

test.each([
  ['undefined as an extension', 'd4 00 00', 'extension 0'],
  ['a Set', 'd4 73 00 91 01', 'extension 115'],
  ['records', 'c1 d4 72 40 90', 'not valid'],
  ['a timestamp of one byte', 'd4 ff ff', 'not valid'],
  ['a float key', '81 ca 3f800000 c0', 'map key'],
  ['a __proto__ key', '81 a9 5f5f70726f746f5f5f 80', '__proto__'],
  ['deep nesting', `${'91'.repeat(129)}00`, 'deeper than 128'],
  [
    'a memory bomb of sparse integer keys',
    `dd 00010000 ${'81cd03e8c0'.repeat(65_536)}`,
    'bytes of memory',
  ],
])('%s is refused', (_, hex, reason) => {
  expect(() => decode(hex)).toThrow(reason);
});
