import { types } from 'node:util';
import { CodecError } from './codec.js';
import { MAX_DEPTH, MIN_OBJECTS_FOR_RECORDS, tooDeep } from './payload-limits.js';
import { refuseIfUnsendable } from './unsendable.js';

type Fields = Record<string, unknown>;
type Key = string | number;

/** A function or a symbol, which JSON leaves out. */
const OMITTED = Symbol('omitted');

const VIEWS: Record<string, new (buffer: ArrayBuffer) => unknown> = {
  Int8Array,
  Uint8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
  DataView,
};

/** The last keys found acceptable, by position. Rows of a list repeat them. */
const acceptedKeys = Array.from({ length: 32 }, () => '');
const MAX_REMEMBERED_KEY_CHARS = 64;

/** The most keys that msgpackr writes in a plain map. */
const MAX_MAP_KEYS = 0xffff;
/** msgpackr's record writer keeps its own state under this key, and would mistake a payload's for it. */
const RECORD_WRITER_KEY = '__keys__';

/** What the walk in progress has found. */
let found = { objects: 0, needsRecords: false, needsPlain: false };

export interface Prepared {
  readonly value: unknown;
  /** Whether it needs, or gains from, the form in which objects are records and maps are Maps. */
  readonly usesRecords: boolean;
}

/**
 * Reduces a value to the types that msgpackr carries faithfully, following JSON wherever msgpackr
 * has no opinion or a surprising one. Only the parts that must change are copied.
 */
export function prepareForMsgpack(value: unknown): Prepared {
  // A toJSON may itself send a call, whose walk must not disturb what this one has found.
  const outer = found;
  found = { objects: 0, needsRecords: false, needsPlain: false };
  try {
    const prepared = prepare(value, '', 0);
    const { objects, needsRecords, needsPlain } = found;
    if (needsRecords && needsPlain) {
      throw new CodecError(
        `it has a key named "${RECORD_WRITER_KEY}" beside a Map or a very wide object`,
      );
    }
    const usesRecords = needsRecords || (!needsPlain && objects >= MIN_OBJECTS_FOR_RECORDS);
    return { value: prepared === OMITTED ? undefined : prepared, usesRecords };
  } finally {
    found = outer;
  }
}

function prepare(value: unknown, key: Key, depth: number): unknown {
  if (isScalar(value)) return value;
  const { toJSON } = value as Fields;
  if (typeof toJSON !== 'function' || toJSON === Date.prototype.toJSON || Buffer.isBuffer(value)) {
    return prepareByType(value, depth);
  }
  // A Date from another realm, as under Jest, has that realm's toJSON.
  if (types.isDate(value) && toJSON.toString().includes('[native code]')) return new Date(value);
  const replacement: unknown = toJSON.call(value, String(key));
  return isScalar(replacement) ? replacement : prepareByType(replacement, depth);
}

function isScalar(value: unknown): boolean {
  return (
    typeof value === 'string' ||
    typeof value === 'number' ||
    typeof value === 'boolean' ||
    value === undefined ||
    value === null
  );
}

function prepareByType(value: unknown, depth: number): unknown {
  if (typeof value === 'bigint') return value;
  if (typeof value !== 'object' || value === null) return OMITTED;
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Object.prototype) return prepareFields(value as Fields, inside(depth));
  if (prototype === Array.prototype) return prepareItems(value as unknown[], inside(depth));
  if (prototype === Date.prototype || prototype === Buffer.prototype) return value;
  return prepareInstance(value, depth);
}

function prepareFields(fields: Fields, depth: number): Fields {
  let copy: Fields | undefined;
  let position = 0;
  for (const key in fields) {
    if (key !== acceptedKeys[position]) acceptKey(key, position);
    position++;
    const field = fields[key];
    if (isScalar(field) || !Object.hasOwn(fields, key)) continue;
    const prepared = prepare(field, key, depth);
    if (prepared === field) continue;
    copy ??= { ...fields };
    if (prepared === OMITTED) delete copy[key];
    else copy[key] = prepared;
  }
  // An object literal can be a stream too, as `{ [Symbol.asyncIterator]() {} }` is. Such an object
  // has no fields, or has methods that were left out above, so only those are checked.
  if (position === 0 || copy) refuseIfUnsendable(fields);
  found.objects++;
  if (position > MAX_MAP_KEYS) found.needsRecords = true;
  return copy ?? fields;
}

function acceptKey(key: string, position: number): void {
  if (key === '__proto__') throw new CodecError('it has a key named "__proto__"');
  requireWellFormed(key);
  if (key === RECORD_WRITER_KEY) {
    found.needsPlain = true;
  } else if (position < acceptedKeys.length && key.length <= MAX_REMEMBERED_KEY_CHARS) {
    acceptedKeys[position] = key;
  }
}

/**
 * UTF-8 cannot hold half of a surrogate pair. It would become U+FFFD, and two different keys could
 * then be the same.
 */
function requireWellFormed(key: unknown): void {
  if (typeof key === 'string' && !key.isWellFormed()) {
    throw new CodecError('it has a key with half of a surrogate pair');
  }
}

function prepareItems(items: unknown[], depth: number): unknown[] {
  let copy: unknown[] | undefined;
  for (let index = 0; index < items.length; index++) {
    const item = items[index];
    if (isScalar(item)) continue;
    const prepared = prepare(item, index, depth);
    if (prepared === item) continue;
    copy ??= [...items];
    copy[index] = prepared === OMITTED ? null : prepared;
  }
  return copy ?? items;
}

/**
 * Any object that is not plain. `util.types` also recognises subclasses, and objects from another
 * realm, as under Jest. msgpackr does not, so they are rebuilt from this realm's own classes.
 */
function prepareInstance(value: object, depth: number): unknown {
  if (Array.isArray(value)) return prepareItems(Array.from(value), inside(depth));
  if (Buffer.isBuffer(value)) return Buffer.from(value.buffer, value.byteOffset, value.length);
  if (ArrayBuffer.isView(value)) return prepareView(value);
  if (types.isAnyArrayBuffer(value)) return new Uint8Array(value).slice().buffer;
  if (types.isDate(value)) return new Date(value);
  if (types.isSet(value)) {
    value.forEach(requireWellFormed);
    return new Set(prepareItems([...value], inside(depth)));
  }
  if (types.isMap(value)) {
    const level = inside(depth);
    found.needsRecords = true;
    for (const key of value.keys()) requireWellFormed(key);
    return new Map(Array.from(value, (entry) => prepareItems(entry, level) as [unknown, unknown]));
  }
  if (types.isBoxedPrimitive(value)) return prepare(value.valueOf(), '', depth);
  if (types.isPromise(value)) throw new CodecError('it holds a Promise; await it first');
  if (types.isRegExp(value) || types.isWeakMap(value) || types.isWeakSet(value)) {
    throw new CodecError('it holds a RegExp, a WeakMap or a WeakSet');
  }
  refuseIfUnsendable(value);
  const errorFields =
    value instanceof Error || types.isNativeError(value)
      ? { name: value.name, message: value.message }
      : {};
  return prepareFields({ ...errorFields, ...value }, inside(depth));
}

function prepareView(view: ArrayBufferView): unknown {
  const name = (view as Uint8Array)[Symbol.toStringTag];
  const View = VIEWS[name] as (typeof VIEWS)[string] | undefined;
  if (!View) throw new CodecError(`it holds a ${name}`);
  if (view.constructor === View) return view;
  return new View(new Uint8Array(view.buffer, view.byteOffset, view.byteLength).slice().buffer);
}

function inside(depth: number): number {
  if (depth === MAX_DEPTH) throw tooDeep();
  return depth + 1;
}
