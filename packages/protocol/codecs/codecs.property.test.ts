import * as standard from '@msgpack/msgpack';
import * as fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { anyBytes, check, damage, edits } from '../../../test/support/property.js';
import { CodecError } from './codec.js';
import { jsonCodec } from './json-codec.js';
import { msgpackCodec, msgpackPlainCodec } from './msgpack-codec.js';

const text = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.string({ unit: 'binary', minLength: 70 }).map((rest) => `\ufeff${rest}`),
);
const plainOnly = fc.dictionary(
  fc.constantFrom('__keys__', 'a', 'constructor', 'prototype'),
  fc.nat(),
  { noNullPrototype: true },
);
const keys = fc
  .oneof(text, fc.constantFrom('constructor', 'toJSON', 'hasOwnProperty', 'then', '7'))
  .filter((key) => key !== '__proto__');
const numbers = fc
  .oneof(
    fc.integer({ min: -200, max: 200 }),
    fc.maxSafeInteger(),
    fc.double({ noNaN: true, noDefaultInfinity: true }),
  )
  .map((value) => value + 0);
const jsonLeaves = fc.oneof(text, numbers, fc.boolean(), fc.constant(null));
const standardLeaves = fc.oneof(
  jsonLeaves,
  fc.date({ noInvalidDate: true }),
  fc.bigInt({ min: 2n ** 53n, max: 2n ** 64n - 1n }),
  anyBytes(20),
);
const richLeaves = fc.oneof(
  jsonLeaves,
  fc.constantFrom(undefined, NaN, Infinity),
  fc.bigInt(),
  fc.date({ noInvalidDate: true }),
  anyBytes(20),
  fc.uint8Array(),
  fc.float32Array({ noNaN: true }),
  fc.bigInt64Array(),
);

const trees = (leaves: fc.Arbitrary<unknown>, hasCollections: boolean) =>
  fc.letrec<{ value: unknown }>((tie) => ({
    value: fc.oneof(
      { maxDepth: 4, depthSize: 'medium' },
      leaves,
      fc.array(tie('value'), { maxLength: 6 }),
      fc.dictionary(keys, tie('value'), { maxKeys: 6, noNullPrototype: true }),
      ...(hasCollections
        ? [
            fc
              .array(fc.tuple(jsonLeaves, tie('value')), { maxLength: 3 })
              .map((entries) => new Map(entries)),
            fc.array(jsonLeaves).map((items) => new Set(items)),
          ]
        : []),
    ),
  })).value;

test("a key that msgpackr's record writer uses harms no later payload", async () => {
  const rows = Array.from({ length: 8 }, () => ({ a: 1 }));
  await check(
    fc.property(fc.array(plainOnly), (odd) => {
      for (const value of [
        [...rows, ...odd],
        [...rows, {}],
      ]) {
        expect(msgpackCodec.decode(msgpackCodec.encode(value))).toEqual(value);
      }
    }),
  );
  msgpackCodec.encode([...rows, { a: 1, __keys__: 1, constructor: 1, prototype: 1, polluted: 1 }]);
  expect('polluted' in []).toBe(false);
});

test('another library reads what msgpack-plain writes, and writes what it reads', async () => {
  // That library drops a leading U+FEFF, and reads every 64-bit integer as one type.
  const leaves = fc.oneof(
    fc.string({ unit: 'grapheme' }),
    numbers,
    fc.date({ noInvalidDate: true }),
    anyBytes(20),
  );
  const rows = fc.array(
    fc.dictionary(fc.stringMatching(/^[a-c]{1,2}$/), leaves, { noNullPrototype: true }),
    { maxLength: 20, size: 'max' },
  );
  await check(
    fc.property(rows, (value) => {
      expect(standard.decode(msgpackPlainCodec.encode(value))).toEqual(value);
      expect(msgpackPlainCodec.decode(Buffer.from(standard.encode(value)))).toEqual(value);
    }),
  );
});

describe.each([
  { codec: msgpackCodec, values: trees(richLeaves, true) },
  { codec: jsonCodec, values: trees(jsonLeaves, false) },
  { codec: msgpackPlainCodec, values: trees(standardLeaves, false) },
])('the $codec.name codec', ({ codec, values }) => {
  const nest = (depth: number, wrap: (inner: unknown) => unknown): unknown =>
    depth === 0 ? 1 : wrap(nest(depth - 1, wrap));

  test('gives back what it was given', async () => {
    await check(
      fc.property(values, (value) => {
        expect(codec.decode(codec.encode(value))).toEqual(value);
      }),
    );
  });

  test('decodes or refuses any bytes, and pollutes nothing', async () => {
    const damaged = fc
      .tuple(values, edits)
      .map(([value, changes]) => damage(codec.encode(value), changes));
    const before = Object.getOwnPropertyNames(Object.prototype);
    await check(
      fc.property(fc.oneof(anyBytes(), damaged), (bytes) => {
        try {
          codec.decode(bytes);
        } catch (error) {
          expect(error).toBeInstanceOf(CodecError);
        }
        expect(codec.decode(codec.encode({ still: 'works' }))).toEqual({ still: 'works' });
      }),
    );
    expect(Object.getOwnPropertyNames(Object.prototype)).toEqual(before);
  });

  test('carries undefined and null', () => {
    expect([undefined, null].map((value) => codec.decode(codec.encode(value)))).toEqual([
      undefined,
      null,
    ]);
  });

  test.each([(inner: unknown) => [inner], (inner: unknown) => ({ inner })])(
    'nests 128 deep and no deeper',
    (wrap) => {
      expect(codec.decode(codec.encode(nest(128, wrap)))).toEqual(nest(128, wrap));
      expect(() => codec.encode(nest(129, wrap))).toThrow('deeper than 128');
    },
  );

  test('refuses a cycle', () => {
    const cycle: any = {};
    cycle.left = cycle.right = cycle;
    expect(() => codec.encode(cycle)).toThrow(CodecError);
  });

  test('honours toJSON wherever JSON does', () => {
    class User {
      name = 'n';
      password = 'secret';
      toJSON(key: string) {
        return { name: this.name, key };
      }
    }
    const hidden = { toJSON: () => 'hidden' };
    const value = {
      instance: new User(),
      list: [new User(), () => 1],
      plain: { password: 'secret', ...hidden },
      array: Object.assign(['secret'], hidden),
      map: Object.assign(new Map([['password', 'secret']]), hidden),
      date: Object.assign(new Date(), hidden),
      callable: Object.assign(() => 1, hidden),
      nested: { toJSON: () => ({ inner: new User() }) },
      url: new URL('https://example.com/a'),
      method() {},
      boxed: Object(5),
    };
    expect(codec.decode(codec.encode(value))).toStrictEqual(JSON.parse(JSON.stringify(value)));
    expect(value.instance.password).toBe('secret');
  });

  test('does not quote the payload in an error', () => {
    const bytes = Buffer.concat([codec.encode({ password: 'hunter2' }), Buffer.from('x')]);
    expect(() => codec.decode(bytes)).toThrow(/^it is not valid (JSON|msgpack)$/);
  });
});
