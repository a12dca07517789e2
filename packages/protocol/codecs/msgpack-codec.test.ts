import { execFileSync } from 'node:child_process';
import { runInNewContext } from 'node:vm';
import { pack, Packr, unpack } from 'msgpackr';
import { expect, test } from 'vitest';
import { jsonCodec } from './json-codec.js';
import { msgpackCodec, packAny, reclaimPacked } from './msgpack-codec.js';

const roundTrip = (value: unknown): any => msgpackCodec.decode(msgpackCodec.encode(value));
const decodeHex = (hex: string) => msgpackCodec.decode(Buffer.from(hex, 'hex'));
const arrayOf = (count: number, itemHex: string, before = '') =>
  Buffer.concat([
    Buffer.from(`${before}dd${count.toString(16).padStart(8, '0')}`, 'hex'),
    Buffer.alloc((count * itemHex.length) / 2, itemHex, 'hex'),
  ]);

test.each<[string, unknown]>([
  ['a Buffer', Buffer.from('bytes')],
  [
    'typed arrays',
    [
      new Uint8Array([1]),
      new Uint8ClampedArray([2]),
      new Int16Array([1, -2, 3]).subarray(1),
      new BigUint64Array([5n]),
    ],
  ],
  [
    'an ArrayBuffer and a DataView',
    [new Uint8Array([1, 2]).buffer, new DataView(new Uint8Array([3]).buffer)],
  ],
  ['Dates', [new Date(0), new Date(-1), new Date(8.64e15), new Date(NaN)]],
  ['BigInts', [0n, -(2n ** 63n), 2n ** 64n, -(7n ** 50_000n)]],
  [
    'a Map with any keys',
    new Map<unknown, unknown>([
      [1, 'a'],
      [{ k: 1 }, new Set([new Map()])],
      ['__proto__', 1],
    ]),
  ],
  ['many objects keyed by year', Array.from({ length: 20_000 }, () => ({ 2023: 1, 2024: 2 }))],
  ['undefined anywhere', { a: undefined, b: [undefined] }],
  [
    'a byte-order mark',
    [
      '\ufeff',
      `\ufeff${'x'.repeat(100)}`,
      `\ufeff\ufeff${'é'.repeat(70_000)}`,
      { [`\ufeff${'k'.repeat(80)}`]: 1 },
    ],
  ],
  [
    'a very wide object',
    Object.fromEntries(Array.from({ length: 70_000 }, (_, index) => [`k${index}`, index])),
  ],
  [
    'more shapes than there are record ids',
    Array.from({ length: 3000 }, (_, index) => ({ [`k${Math.floor(index / 5)}`]: { n: 70 } })),
  ],
])('keeps %s', (_, value) => {
  expect(roundTrip(value)).toStrictEqual(value);
});

test('keeps a byte-order mark without the native helper', () => {
  const script = `import { msgpackCodec as c } from './dist/esm/protocol/index.js';
    console.log(c.decode(c.encode('\\ufeff' + 'x'.repeat(100))).length);`;
  const env = { ...process.env, MSGPACKR_NATIVE_ACCELERATION_DISABLED: 'true' };
  expect(
    execFileSync(process.execPath, ['--input-type=module', '-e', script], { env }).toString(),
  ).toBe('101\n');
});

class Point {
  x = 1;
  get y() {
    return 2;
  }
}

test.each<[string, unknown, unknown]>([
  ['a class instance', new Point(), { x: 1 }],
  ['an object with no prototype', Object.assign(Object.create(null), { a: 1 }), { a: 1 }],
  [
    'an Error',
    Object.assign(new RangeError('far'), { code: 7 }),
    { name: 'RangeError', message: 'far', code: 7 },
  ],
  ['functions and symbols', { f() {}, s: Symbol('s'), list: [Symbol('s')] }, { list: [null] }],
  [
    'subclasses',
    [new (class extends Map {})([[1, 2]]), new (class extends Uint16Array {})([1])],
    [new Map([[1, 2]]), new Uint16Array([1])],
  ],
  [
    'a DOMException',
    new DOMException('late', 'AbortError'),
    { name: 'AbortError', message: 'late' },
  ],
  ['negative zero', -0, 0],
  [
    'half of a surrogate pair',
    ['a\ud83d', `${'a'.repeat(80)}\ud83d`],
    ['a\ufffd', `${'a'.repeat(80)}\ufffd`],
  ],
  [
    'values from another realm',
    runInNewContext('({ d: new Date(5), m: new Map([[1, [2]]]), t: new Int8Array(1) })'),
    { d: new Date(5), m: new Map([[1, [2]]]), t: new Int8Array(1) },
  ],
])('changes %s as documented', (_, value, expected) => {
  expect(roundTrip(value)).toStrictEqual(expected);
});

test.each<[unknown, string]>([
  [JSON.parse('{"a":{"__proto__":1}}'), '"__proto__"'],
  [{ '\ud83d': 1 }, 'surrogate'],
  [{ reply: Promise.resolve() }, 'await it first'],
  [[/x/], 'RegExp'],
  [new WeakMap(), 'WeakMap'],
  [new Map([['\ud800', 1]]), 'surrogate'],
  [new Set(['\ud800']), 'surrogate'],
  [new Map([[1, { __keys__: 1 }]]), '"__keys__"'],
])('refuses to encode what it would spoil (%#)', (value, reason) => {
  expect(() => msgpackCodec.encode(value)).toThrow(reason);
});

test('honours a toJSON inside a Map or a Set, and one that itself encodes', () => {
  const secret = { password: 'x', toJSON: () => roundTrip('hidden') };
  expect(roundTrip(new Map([['k', new Set([secret])]]))).toEqual(
    new Map([['k', new Set(['hidden'])]]),
  );
});

test('a small payload is standard MessagePack', () => {
  const order = { id: 100, tags: ['a'], at: new Date(1000) };
  expect(unpack(msgpackCodec.encode(order))).toEqual(order);
  expect(msgpackCodec.decode(pack(order))).toEqual(order);
});

test('refuses what msgpackr would otherwise decode', () => {
  const cycle: any = {};
  cycle.self = cycle;
  const withRecords = (bytes: Buffer) => Buffer.concat([Buffer.of(0xc1), bytes]);
  const packr = new Packr({ structuredClone: true });
  for (const value of [cycle, /(a+)+$/, new Error('x')]) {
    expect(() => msgpackCodec.decode(withRecords(packr.pack(value)))).toThrow('not allowed');
  }
  const proto = Buffer.from('__proto__').toString('hex');
  expect(() => decodeHex(`81a9${proto}01`)).toThrow('"__proto__"');
  expect(() => decodeHex(`c1d4724091d909${proto}01`)).toThrow('"__proto__"');
  for (const opener of ['91', '81a161', 'd4730091'])
    expect(() => decodeHex(`${opener.repeat(100_000)}01`)).toThrow('deeper than 128');
  expect(() => decodeHex('ddffffffff')).toThrow('not valid');
});

test.each([
  ['empty arrays', () => msgpackCodec.decode(arrayOf(8e6, '90'))],
  ['empty Maps', () => msgpackCodec.decode(arrayOf(1e6, '80', 'c1'))],
  ['empty Buffers', () => msgpackCodec.decode(arrayOf(2e6, 'c400'))],
  ['objects with a sparse index', () => msgpackCodec.decode(arrayOf(100_000, '81a43130303001'))],
  ['empty JSON objects', () => jsonCodec.decode(Buffer.from(`[${'{},'.repeat(4e6)}{}]`))],
])('refuses a memory bomb of %s', (_, decode) => {
  expect(decode).toThrow('bytes of memory');
});

test('a decoded Buffer does not pin the read that it came in', () => {
  const read = Buffer.concat([msgpackCodec.encode(Buffer.from('kept')), Buffer.alloc(60_000)]);
  expect((msgpackCodec.decode(read.subarray(0, 6)) as Buffer).buffer).not.toBe(read.buffer);
});

test('one large value does not enlarge the slab for good', () => {
  msgpackCodec.encode([Buffer.alloc(12 << 20)]);
  expect(msgpackCodec.encode(1).buffer.byteLength).toBeLessThan(1 << 20);
});

test('a small payload does not pin a large slab', () => {
  msgpackCodec.encode([Buffer.alloc(5 << 20)]);
  msgpackCodec.encode([Buffer.alloc(1 << 20)]);
  expect(msgpackCodec.encode({ id: 1 }).buffer.byteLength).toBeLessThanOrEqual(Buffer.poolSize);
});

test('only the latest payload can be reclaimed', () => {
  packAny([Buffer.alloc(5 << 20)]);
  const first = packAny('first');
  const second = packAny('second');
  reclaimPacked(first);
  const third = packAny('third');
  reclaimPacked(third);
  expect(packAny('fourth').byteOffset).toBe(third.byteOffset);
  expect([first, second].map((bytes) => msgpackCodec.decode(bytes))).toEqual(['first', 'second']);
});
