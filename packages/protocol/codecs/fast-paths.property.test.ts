// The fast paths must be indistinguishable from msgpackr behind its checks.
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { anyBytes, check, damage, edits } from '../../../test/support/property.js';
import { readFast, UNREAD } from './fast-reader.js';
import { writeFast } from './fast-writer.js';
import { msgpackCodec, packAny, unpackAny } from './msgpack-codec.js';

const EDGES = [0x20, 0x40, 0x80, 0x100, 0x8000, 0x10000, 2 ** 31, 2 ** 32].flatMap((edge) => [
  edge - 1,
  edge,
  -edge,
  -edge - 1,
]);
const plain = fc.oneof(
  fc.string(),
  fc.string({ unit: 'binary', maxLength: 40, size: 'max' }),
  fc.constantFrom(31, 32, 255, 256, 1020).map((length) => 'x'.repeat(length)),
  fc.constantFrom(...EDGES, -0, NaN, Infinity, true, false, null, undefined, '\ufeffa', 'a\ud800'),
  fc.double(),
  fc.date({ min: new Date(-1000), max: new Date(2 ** 33 * 1000) }),
  fc.nat().map((seconds) => new Date(seconds * 1000)),
);
const exotic = fc.constantFrom<unknown>(
  5n,
  () => 1,
  Symbol(),
  Buffer.of(1),
  new Set([1]),
  new URL('http://a'),
  Array(2),
  /a/,
  { toJSON: () => 'hidden' },
  Object.assign([1], { toJSON: () => 'hidden' }),
  Object.assign(new Date(5), { toJSON: () => 'hidden' }),
  { async *[Symbol.asyncIterator]() {} },
  JSON.parse('{"__proto__":1}'),
  { '\ud800': 1 },
  Object.create(null),
);
const keys = fc.oneof(
  fc.constantFrom('a', 'b', 'ab', '7', '', 'ż', 'constructor', 'toJSON', 'k'.repeat(32)),
  fc.string({ maxLength: 3 }),
);
const { values } = fc.letrec<{ values: unknown }>((tie) => ({
  values: fc.oneof(
    { maxDepth: 3 },
    fc.oneof({ arbitrary: plain, weight: 60 }, exotic),
    fc.array(tie('values'), { maxLength: 18, size: 'max' }),
    fc.dictionary(keys, tie('values'), { maxKeys: 4, noNullPrototype: true }),
    fc.array(fc.dictionary(fc.constantFrom('a', 'b'), plain, { noNullPrototype: true }), {
      maxLength: 20,
      size: 'max',
    }),
  ),
}));

test('what the fast writer takes, it writes as msgpackr does', async () => {
  const taken = new Set<number>();
  await check(
    fc.property(values, (value) => {
      const fast = writeFast(value);
      if (!fast) return;
      const slow = packAny(value);
      taken.add(fast[0]);
      // msgpackr numbers its shapes on from one payload to the next.
      if (fast[0] !== 0xc1) expect(fast.toString('hex')).toBe(slow.toString('hex'));
      expect([fast[0], unpackAny(fast)]).toEqual([slow[0], unpackAny(slow)]);
    }),
  );
  expect([...taken]).toEqual(expect.arrayContaining([0xc1, 0xde, 0x91]));
});

test('what the fast reader takes, it reads as msgpackr does, damaged or not', async () => {
  const written = values.map((value) => writeFast(value) ?? Buffer.of(0));
  const damaged = fc.tuple(written, edits).map(([bytes, changes]) => damage(bytes, changes));
  const cut = fc
    .tuple(written, fc.nat())
    .map(([bytes, end]) => bytes.subarray(0, end % bytes.length));
  // The two put different numbers of U+FFFD for bytes that are not UTF-8.
  const isText = (value: unknown) => !JSON.stringify([value]).includes('\ufffd');
  let taken = 0;
  await check(
    fc.property(fc.oneof(written, damaged, cut, anyBytes(12)), (bytes) => {
      const fast = readFast(bytes);
      if (fast === UNREAD || !isText(fast)) return;
      taken++;
      expect(fast).toEqual(unpackAny(bytes));
    }),
  );
  expect(taken).toBeGreaterThan(40);
});

test.each([
  [
    'more shapes than there are ids',
    Array.from({ length: 70 }, (_, index) => ({ [`k${index}`]: index })),
  ],
  [
    'more rows than the fast writer has room for',
    Array.from({ length: 9000 }, (_, id) => ({ id, text: 'x'.repeat(id % 90) })),
  ],
  [
    'shapes that alternate at one depth',
    Array.from({ length: 20 }, (_, id) => (id % 2 ? { id, to: { id } } : { id })),
  ],
])('%s arrive whole', (_, value) => {
  expect(msgpackCodec.decode(msgpackCodec.encode(value))).toEqual(value);
});

test.each([15, 16, 31, 32, 255, 256, 1023, 1024, 65_535, 65_536, 262_000, 262_144])(
  'a string, a key and an array of length %i arrive whole, alone and among rows',
  (length) => {
    const parts = [
      'x'.repeat(length),
      'ż'.repeat(length >> 1),
      { ['k'.repeat(length)]: 1 },
      Array(length).fill(1),
    ];
    for (const part of parts) {
      for (const value of [
        [part, 'after'],
        [...Array(8).fill({ a: 1 }), part, 'after'],
      ])
        expect(JSON.stringify(msgpackCodec.decode(msgpackCodec.encode(value)))).toBe(
          JSON.stringify(value),
        );
    }
  },
);

test('a getter that encodes, or throws, spoils no payload', () => {
  const nested = {
    a: 'before',
    get b() {
      return msgpackCodec.encode('inner').length;
    },
    c: 'after',
  };
  const earlier = msgpackCodec.encode('earlier');
  expect(() =>
    msgpackCodec.encode([
      ...Array(8).fill({}),
      {
        get a() {
          throw new Error('No.');
        },
      },
    ]),
  ).toThrow('No.');
  expect(msgpackCodec.decode(msgpackCodec.encode(nested))).toEqual({
    a: 'before',
    b: 6,
    c: 'after',
  });
  expect([writeFast({})?.toString('hex'), msgpackCodec.decode(earlier)]).toEqual([
    'de0000',
    'earlier',
  ]);
});
