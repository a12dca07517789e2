// Codec 1's fast path for plain data: objects, arrays, scalars and Dates. One pass both checks and writes
// it, in about half the time of `prepareForMsgpack` and msgpackr. Everything else is left to those, errors
// too, and a property test holds the two ways to the same result.
import { MAX_SMALL_BYTES, MIN_OBJECTS_FOR_RECORDS } from './payload-limits.js';

type Fields = Record<string, unknown>;

/** Starts a payload that has records. MessagePack itself never uses this byte. */
export const RECORDS_MARK = 0xc1;

const MAX_DEPTH = 16;
const SLAB_BYTES = 8 * 1024;
const MAX_RECORDS_BYTES = 256 * 1024;
/**
 * Headers and numbers are written with no check of `limit`, so each buffer has this much to spare
 * behind it.
 */
const SLACK_BYTES = 16;
const FIRST_SHAPE_ID = 0x40;
const MAX_SHAPES = 64;
/** Stands in for an offset once the value has turned out not to be for this writer. */
const DECLINED = -1;

/** Small payloads are views of this, one after another. */
let slab = areaOf(SLAB_BYTES);
let slabUsed = 0;
/** A payload with records is written here, and copied out. */
const scratch = areaOf(MAX_RECORDS_BYTES + SLACK_BYTES);

// The payload being written.
let { target, view } = slab;
let limit = 0;
let objects = 0;
/** The keys of its shapes, by id. Undefined while objects are written as maps. */
let shapes: string[][] | undefined;
/** For each depth, the shape last used there. The next object probably has it too. */
const lastShapes = new Uint8Array(MAX_DEPTH + 1);
let isWriting = false;

/** Returns undefined for a value that is large, or is not plain data. */
export function writeFast(value: unknown): Buffer | undefined {
  // A getter of the value may itself send a call. That payload goes to msgpackr, since the state
  // above is in use.
  if (isWriting) return undefined;
  isWriting = true;
  try {
    return (
      writeWithMaps(value) ??
      (objects >= MIN_OBJECTS_FOR_RECORDS ? writeWithRecords(value) : undefined)
    );
  } finally {
    isWriting = false;
    shapes = undefined;
  }
}

function writeWithMaps(value: unknown): Buffer | undefined {
  if (slabUsed + MAX_SMALL_BYTES + SLACK_BYTES > SLAB_BYTES) {
    slab = areaOf(SLAB_BYTES);
    slabUsed = 0;
  }
  ({ target, view } = slab);
  limit = slabUsed + MAX_SMALL_BYTES;
  objects = 0;
  const start = slabUsed;
  const end = write(value, start, 0);
  if (end === DECLINED) return undefined;
  slabUsed = end;
  return target.subarray(start, end);
}

function writeWithRecords(value: unknown): Buffer | undefined {
  ({ target, view } = scratch);
  limit = MAX_RECORDS_BYTES;
  objects = 0;
  shapes = [];
  const end = write(value, writeByte(RECORDS_MARK, 0), 0);
  return end === DECLINED || objects < MIN_OBJECTS_FOR_RECORDS
    ? undefined
    : Buffer.from(target.subarray(0, end));
}

function areaOf(bytes: number): { target: Buffer; view: DataView } {
  const area = Buffer.allocUnsafeSlow(bytes);
  return { target: area, view: new DataView(area.buffer) };
}

// Each function writes at `at`, and returns the offset after what it wrote.

function write(value: unknown, at: number, depth: number): number {
  if (at === DECLINED || at > limit) return DECLINED;
  if (typeof value === 'string') return writeString(value, at);
  if (typeof value === 'number') return writeNumber(value, at);
  if (typeof value === 'boolean') return writeByte(value ? 0xc3 : 0xc2, at);
  if (value === null) return writeByte(0xc0, at);
  if (value === undefined) return writeByte(0, writeByte(0, writeByte(0xd4, at)));
  if (typeof value !== 'object' || depth === MAX_DEPTH) return DECLINED;
  const prototype: unknown = Object.getPrototypeOf(value);
  const { toJSON } = value as { toJSON?: unknown };
  if (prototype === Date.prototype && toJSON === Date.prototype.toJSON)
    return writeDate(value as Date, at);
  if (toJSON !== undefined) return DECLINED;
  if (prototype === Array.prototype) return writeItems(value as unknown[], at, depth + 1);
  if (prototype !== Object.prototype) return DECLINED;
  objects++;
  return shapes
    ? writeRecord(value as Fields, shapes, at, depth + 1)
    : writeMap(value as Fields, at, depth + 1);
}

function writeMap(fields: Fields, start: number, depth: number): number {
  if (objects === MIN_OBJECTS_FOR_RECORDS) return DECLINED;
  let at = start + 3;
  let count = 0;
  for (const key in fields) {
    // Inside for-in, V8 makes this form of the test free.
    if (!Object.prototype.hasOwnProperty.call(fields, key) || key === '__proto__') return DECLINED;
    at = write(fields[key], writeString(key, at), depth);
    if (at === DECLINED) return DECLINED;
    count++;
  }
  if (count === 0 && mayBeStream(fields)) return DECLINED;
  view.setUint16(writeByte(0xde, start), count);
  return at;
}

function writeRecord(fields: Fields, known: string[][], start: number, depth: number): number {
  let id = lastShapes[depth];
  if (id >= known.length || !hasKeys(fields, known[id]))
    id = known.findIndex((keys) => hasKeys(fields, keys));
  let at = id < 0 ? defineShape(fields, known, start) : writeByte(FIRST_SHAPE_ID + id, start);
  if (at === DECLINED) return DECLINED;
  if (id < 0) id = known.length - 1;
  lastShapes[depth] = id;
  let left = known[id].length;
  if (left === 0 && mayBeStream(fields)) return DECLINED;
  for (const key in fields) {
    at = write(fields[key], at, depth);
    left--;
  }
  // A getter may have deleted a field, and a polluted prototype would add one.
  return left === 0 ? at : DECLINED;
}

function defineShape(fields: Fields, known: string[][], start: number): number {
  const keys = Object.keys(fields);
  if (known.length === MAX_SHAPES || keys.includes('__proto__')) return DECLINED;
  const id = FIRST_SHAPE_ID + known.length;
  known.push(keys);
  return writeItems(keys, writeByte(id, writeByte(0x72, writeByte(0xd4, start))), 0);
}

function hasKeys(fields: Fields, keys: readonly string[]): boolean {
  let index = 0;
  for (const key in fields) {
    if (key !== keys[index] || !Object.prototype.hasOwnProperty.call(fields, key)) return false;
    index++;
  }
  return index === keys.length;
}

/**
 * An object with no fields may still have `Symbol.asyncIterator`. It is then declined, for
 * `prepareForMsgpack` to refuse.
 */
function mayBeStream(fields: Fields): boolean {
  return Reflect.ownKeys(fields).length > 0;
}

function writeItems(items: readonly unknown[], start: number, depth: number): number {
  const { length } = items;
  if (length > 0xffff) return DECLINED;
  // A list of this many objects will be written as records, so no time is spent on trying maps
  // first.
  if (!shapes && length >= MIN_OBJECTS_FOR_RECORDS && items[0]?.constructor === Object) {
    objects = MIN_OBJECTS_FOR_RECORDS;
    return DECLINED;
  }
  let at = writeByte(length < 16 ? 0x90 | length : 0xdc, start);
  if (length >= 16) {
    view.setUint16(at, length);
    at += 2;
  }
  for (let index = 0; index < length && at !== DECLINED; index++) {
    at = write(items[index], at, depth);
    // If the rest are as large as the first 16, the list will not fit. Declining now saves writing
    // it in vain.
    if (index === 15 && start + ((at - start) / 16) * length > limit) return DECLINED;
  }
  return at;
}

function writeString(text: string, start: number): number {
  const { length } = text;
  if (start + length > limit) return DECLINED;
  if (length >= 32) return writeAnyString(text, start);
  const bytes = target;
  for (let index = 0; index < length; index++) {
    const code = text.charCodeAt(index);
    if (code >= 0x80) return writeAnyString(text, start);
    bytes[start + 1 + index] = code;
  }
  return writeByte(0xa0 | length, start) + length;
}

function writeAnyString(text: string, start: number): number {
  const bytes = Buffer.byteLength(text);
  if (start + bytes > limit || bytes > 0xffff || !text.isWellFormed()) return DECLINED;
  let at = writeByte(bytes < 32 ? 0xa0 | bytes : bytes < 256 ? 0xd9 : 0xda, start);
  if (bytes >= 256) at = writeByte(bytes >> 8, at);
  if (bytes >= 32) at = writeByte(bytes, at);
  return at + target.write(text, at);
}

function writeNumber(value: number, at: number): number {
  if (value >>> 0 === value) {
    // With records, the bytes from 0x40 are the ids of shapes.
    if (value < (shapes ? FIRST_SHAPE_ID : 0x80)) return writeByte(value, at);
    if (value < 0x100) return writeByte(value, writeByte(0xcc, at));
    if (value < 0x10000) {
      view.setUint16(writeByte(0xcd, at), value);
      return at + 3;
    }
    view.setUint32(writeByte(0xce, at), value);
    return at + 5;
  }
  if (value >> 0 !== value) {
    view.setFloat64(writeByte(0xcb, at), value);
    return at + 9;
  }
  if (value >= -0x20) return writeByte(value, at);
  if (value >= -0x80) return writeByte(value, writeByte(0xd0, at));
  if (value >= -0x8000) {
    view.setInt16(writeByte(0xd1, at), value);
    return at + 3;
  }
  view.setInt32(writeByte(0xd2, at), value);
  return at + 5;
}

/** The timestamp's forms of 32 and 64 bits, for a Date from 1970 to 2106. */
function writeDate(date: Date, start: number): number {
  const time = date.getTime();
  if (!(time > 0 && time < 2 ** 32 * 1000)) return DECLINED;
  const milliseconds = time % 1000;
  let at = writeByte(0xff, writeByte(milliseconds === 0 ? 0xd6 : 0xd7, start));
  // Nanoseconds, above the two bits that later seconds would need.
  if (milliseconds !== 0) {
    view.setUint32(at, milliseconds * 4e6);
    at += 4;
  }
  view.setUint32(at, (time - milliseconds) / 1000);
  return at + 4;
}

function writeByte(byte: number, at: number): number {
  target[at] = byte;
  return at + 1;
}
