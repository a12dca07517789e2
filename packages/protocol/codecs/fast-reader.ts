// The counterpart of fast-writer.ts. It reads small payloads of plain data in one pass, and leaves all
// else to the scanner and msgpackr, errors too. A payload this short is within every limit on memory.
import { MAX_SMALL_BYTES } from './payload-limits.js';

/** What `readFast` gives for a payload that it leaves to msgpackr. */
export const UNREAD: unique symbol = Symbol('unread');

const MAX_DEPTH = 16;
const KEY_SLOTS = 1024;

/**
 * Each payload is copied here, which costs less than making a DataView for it. The 16 spare bytes
 * let a number that is cut short be read unchecked; `readFast` then sees that `at` has passed
 * `end`.
 */
const bytes = Buffer.allocUnsafeSlow(MAX_SMALL_BYTES + 16).fill(0);
const view = new DataView(bytes.buffer);
/** Recent keys by a hash of their bytes. V8 has interned these, so it need not look them up again. */
const knownKeys = Array.from({ length: KEY_SLOTS }, () => '');
let at = 0;
let end = 0;
/**
 * The whole payload as Latin-1, made at its first ASCII string. Slicing that is quicker than
 * decoding each string.
 */
let asText = '';

export function readFast(payload: Buffer): unknown {
  if (payload.length > MAX_SMALL_BYTES) return UNREAD;
  bytes.set(payload);
  at = 0;
  end = payload.length;
  asText = '';
  const value = read(0);
  return at === end ? value : UNREAD;
}

function read(depth: number): unknown {
  if (at >= end) return UNREAD;
  const token = takeByte();
  if (token < 0x80) return token;
  if (token < 0x90) return readFields(token - 0x80, depth + 1);
  if (token < 0xa0) return readItems(token - 0x90, depth + 1);
  if (token < 0xc0) return readString(token - 0xa0);
  switch (token) {
    case 0xc0:
      return null;
    case 0xc2:
      return false;
    case 0xc3:
      return true;
    case 0xcb:
      return view.getFloat64(take(8));
    case 0xcc:
      return takeByte();
    case 0xcd:
      return view.getUint16(take(2));
    case 0xce:
      return view.getUint32(take(4));
    case 0xd0:
      return view.getInt8(take(1));
    case 0xd1:
      return view.getInt16(take(2));
    case 0xd2:
      return view.getInt32(take(4));
    case 0xd6:
      return takeByte() === 0xff ? new Date(view.getUint32(take(4)) * 1000) : UNREAD;
    case 0xd7:
      return takeByte() === 0xff ? readPreciseDate() : UNREAD;
    case 0xd9:
      return readString(takeByte());
    case 0xda:
      return readString(view.getUint16(take(2)));
    case 0xdc:
      return readItems(view.getUint16(take(2)), depth + 1);
    case 0xde:
      return readFields(view.getUint16(take(2)), depth + 1);
    default:
      return token >= 0xe0 ? token - 0x100 : UNREAD;
  }
}

function readFields(count: number, depth: number): unknown {
  if (depth > MAX_DEPTH) return UNREAD;
  const fields: Record<string, unknown> = {};
  for (let left = count; left > 0; left--) {
    const key = readKey();
    const value = key === undefined ? UNREAD : read(depth);
    if (value === UNREAD) return UNREAD;
    fields[key!] = value;
  }
  return fields;
}

function readItems(count: number, depth: number): unknown {
  if (depth > MAX_DEPTH) return UNREAD;
  const items: unknown[] = [];
  while (items.length < count) {
    const item = read(depth);
    if (item === UNREAD) return UNREAD;
    items.push(item);
  }
  return items;
}

/** Reads only a short ASCII key, and never `__proto__`. */
function readKey(): string | undefined {
  const length = takeByte() - 0xa0;
  const start = take(length);
  if (length < 1 || length > 31 || at > end) return undefined;
  const slot =
    (length * 131 + bytes[start] * 31 + bytes[start + (length >> 1)] * 7 + bytes[at - 1]) %
    KEY_SLOTS;
  const known = knownKeys[slot];
  let same = 0;
  if (known.length === length)
    while (same < length && known.charCodeAt(same) === bytes[start + same]) same++;
  if (same === length) return known;
  if (!isAscii(start, at)) return undefined;
  const key = bytes.toString('latin1', start, at);
  if (key === '__proto__') return undefined;
  knownKeys[slot] = key;
  return key;
}

function readString(length: number): unknown {
  const start = take(length);
  if (at > end) return UNREAD;
  if (!isAscii(start, at)) return bytes.toString(undefined, start, at);
  asText ||= bytes.toString('latin1', 0, end);
  return asText.slice(start, at);
}

/** The 64-bit timestamp. Only whole milliseconds, up to the year 2106, are read here. */
function readPreciseDate(): unknown {
  const high = view.getUint32(take(4));
  const seconds = view.getUint32(take(4));
  return high % 4e6 === 0 ? new Date(seconds * 1000 + high / 4e6) : UNREAD;
}

function isAscii(start: number, stop: number): boolean {
  let bits = 0;
  for (let index = start; index < stop; index++) bits |= bytes[index];
  return bits < 0x80;
}

/** Moves past `length` bytes, and returns where they start. */
function take(length: number): number {
  const start = at;
  at = start + length;
  return start;
}

function takeByte(): number {
  const start = at;
  at = start + 1;
  return bytes[start];
}
