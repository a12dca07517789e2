import { expect, test, vi } from 'vitest';
import { decodedSizeOf, maxDecodedSizeOf } from './decoded-size.js';
import { jsonCodec } from './json-codec.js';
import { msgpackCodec, msgpackPlainCodec } from './msgpack-codec.js';
import { MsgpackScanner } from './msgpack-scanner.js';

const MIB = 2 ** 20;

test.each([msgpackCodec, msgpackPlainCodec, jsonCodec])(
  '$name counts objects and text, and stays within what the length allows',
  (codec) => {
    const sizeOf = (value: unknown) => decodedSizeOf(codec.id, codec.encode(value));
    expect(sizeOf(Array.from({ length: 10_000 }, () => ({})))).toBeGreaterThan(640_000);
    expect(sizeOf('x'.repeat(MIB)) / MIB).toBeCloseTo(1);
    for (const value of [0, [[[[[[]]]]]], { 999: 0 }, { 1039: 0, 2590: 0, 4900: 0 }])
      expect(sizeOf(value)).toBeLessThanOrEqual(maxDecodedSizeOf(codec.id, codec.encode(value)));
  },
);

test.each([msgpackCodec, msgpackPlainCodec, jsonCodec])(
  '$name counts the table that V8 makes for an integer key',
  (codec) => {
    for (const key of [34, 99_999]) {
      const rows = Array.from({ length: 1000 }, () => ({ [key]: 0 }));
      expect(decodedSizeOf(codec.id, codec.encode(rows)) / rows.length).toBeGreaterThan(200);
    }
  },
);

test('a Buffer lies outside the heap, and what cannot be decoded takes none of it', () => {
  expect(decodedSizeOf(1, msgpackCodec.encode(Buffer.alloc(MIB)))).toBeLessThan(1024);
  expect(decodedSizeOf(1, Buffer.of(0xc1))).toBe(0);
  expect(() => msgpackCodec.decode(Buffer.of(0xc1))).toThrow('not valid');
});

test.each([msgpackCodec, msgpackPlainCodec])('$name scans a payload once', (codec) => {
  const rows = Array.from({ length: 1000 }, (_, id) => ({ id, total: 2 ** 40 }));
  const payload = Buffer.from(codec.encode(rows));
  const scan = vi.spyOn(MsgpackScanner.prototype, 'scan');
  decodedSizeOf(codec.id, payload);
  decodedSizeOf(codec.id, payload);
  expect(codec.decode(payload)).toEqual(rows);
  expect(scan).toHaveBeenCalledTimes(1);
  scan.mockRestore();
});
