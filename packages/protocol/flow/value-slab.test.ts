import { expect, test } from 'vitest';
import { ValueSlab } from './value-slab.js';

test.each([10, 1000, 5000])(
  'values of %i bytes keep little more memory than their own',
  (bytes) => {
    const slab = new ValueSlab();
    const kept = Array.from({ length: 500 }, (_, index) =>
      slab.keep(Buffer.alloc(65_536, index).subarray(0, bytes), index * bytes),
    );
    const buffers = [...new Set(kept.map(({ buffer }) => buffer))];
    expect(buffers.reduce((sum, { byteLength }) => sum + byteLength, 0)).toBeLessThan(1000 * bytes);
    expect(kept.every((value, index) => value.equals(Buffer.alloc(bytes, index)))).toBe(true);
  },
);
