import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { check } from '../../../test/support/property.js';
import { readShortText } from './short-text.js';

test('gives what decoding would, whatever was read before', async () => {
  // Few letters, so that texts share slots and repeat.
  const texts = fc
    .array(fc.constantFrom(0x61, 0x62, 0xc3, 0xa9, 0xe9), { maxLength: 5 })
    .map((bytes) => Buffer.from(bytes));
  await check(
    fc.property(fc.array(texts), (all) => {
      expect(all.map((bytes) => readShortText(bytes, 0, bytes.length))).toEqual(all.map(String));
    }),
  );
});
