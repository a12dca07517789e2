import { type Codec, CodecError } from './codec.js';
import { HeapCost, heapLimitFor, MAX_DEPTH, tooDeep, tooHeavy } from './payload-limits.js';
import { ScanCache } from './scan-cache.js';
import { refuseIfUnsendable } from './unsendable.js';

type Fields = Record<string, unknown>;

const QUOTE = 0x22;
const COMMA = 0x2c;
const ZERO = 0x30;
const NINE = 0x39;
const COLON = 0x3a;
const OPEN_ARRAY = 0x5b;
const BACKSLASH = 0x5c;
const CLOSE_ARRAY = 0x5d;
const OPEN_OBJECT = 0x7b;
const CLOSE_OBJECT = 0x7d;

/** JSON up to this long parses quickly and within the limit on memory, so only its depth needs checking. */
export const MAX_HARMLESS_BYTES = 64 * 1024;

/** The payloads that have been weighed, and so found to be within the limits. */
const weights = new ScanCache<number>();

/** `JSON.stringify` and `JSON.parse`, as `Transport.TCP` uses them. No bytes mean `undefined`. */
export const jsonCodec = {
  id: 2,
  name: 'json',

  encode(value: unknown): Buffer {
    const bytes = Buffer.from(stringify(value));
    const isSeenWhole = typeof value !== 'object' || value === null || checkSendable(value, 1);
    if (!isSeenWhole || bytes.length > MAX_HARMLESS_BYTES) checkJsonLimits(bytes, MAX_DEPTH);
    return bytes;
  },

  decode(bytes: Buffer): unknown {
    return bytes.length === 0 ? undefined : parseJson(bytes, MAX_DEPTH);
  },
} as const satisfies Codec;

/** Parses JSON from a peer, within the payload limits. */
export function parseJson(bytes: Buffer, maxDepth: number): unknown {
  // Walking the value takes a fraction of the time that scanning its text does.
  const isHarmless = bytes.length <= MAX_HARMLESS_BYTES;
  if (!isHarmless && weights.get(bytes) === undefined) checkJsonLimits(bytes, maxDepth);
  let value: unknown;
  try {
    value = JSON.parse(bytes.toString());
  } catch {
    if (bytes.length > 2 * maxDepth) checkJsonLimits(bytes, maxDepth);
    throw new CodecError('it is not valid JSON');
  }
  if (isHarmless && bytes.length > 2 * maxDepth) checkDepth(value, maxDepth);
  return value;
}

/** The heap that a JSON payload will take. It throws if the payload is over a limit. */
export function weighJson(bytes: Buffer, maxDepth: number = MAX_DEPTH): number {
  let heapBytes = weights.get(bytes);
  if (heapBytes === undefined) {
    heapBytes = checkJsonLimits(bytes, maxDepth) + bytes.length;
    weights.set(bytes, heapBytes);
  }
  return heapBytes;
}

function checkDepth(value: unknown, levelsLeft: number): void {
  if (typeof value !== 'object' || value === null) return;
  if (levelsLeft === 0) throw tooDeep();
  if (Array.isArray(value)) for (const item of value) checkDepth(item, levelsLeft - 1);
  else for (const key in value) checkDepth((value as Fields)[key], levelsLeft - 1);
}

function stringify(value: unknown): string {
  try {
    return JSON.stringify(value) ?? '';
  } catch (cause) {
    throw new CodecError(
      'JSON cannot hold it: it has a BigInt, a cycle, or a getter or toJSON that throws',
      { cause },
    );
  }
}

/**
 * Throws for a stream or the like inside the value, and for nesting that is too deep. Returns false
 * if a `toJSON` hid part of the value, so that the depth must be checked in the JSON text.
 */
function checkSendable(value: object, depth: number): boolean {
  const { toJSON } = value as Fields;
  if (typeof toJSON === 'function' || ArrayBuffer.isView(value))
    return toJSON === Date.prototype.toJSON;
  if (depth > MAX_DEPTH) throw tooDeep();
  let isSeenWhole = true;
  if (Array.isArray(value)) {
    for (const item of value as unknown[])
      if (typeof item === 'object' && item !== null && !checkSendable(item, depth + 1))
        isSeenWhole = false;
    return isSeenWhole;
  }
  let isEmpty = true;
  let hasMethod = false;
  for (const key in value) {
    if (!Object.prototype.hasOwnProperty.call(value, key)) continue;
    const field = (value as Fields)[key];
    isEmpty = false;
    if (typeof field === 'function') hasMethod = true;
    else if (typeof field === 'object' && field !== null && !checkSendable(field, depth + 1))
      isSeenWhole = false;
  }
  if (isEmpty || hasMethod || Object.getPrototypeOf(value) !== Object.prototype)
    refuseIfUnsendable(value);
  return isSeenWhole;
}

/** Returns the heap that the value's structure takes, without its text. */
function checkJsonLimits(bytes: Buffer, maxDepth: number): number {
  const limit = heapLimitFor(bytes.length);
  let depth = 0;
  let heap = 0;
  let stringStart = 0;
  let integerKeys = 0;
  for (let index = 0; index < bytes.length; index++) {
    switch (bytes[index]) {
      case QUOTE:
        heap += HeapCost.string;
        stringStart = index + 1;
        for (index++; index < bytes.length && bytes[index] !== QUOTE; index++) {
          if (bytes[index] === BACKSLASH) index++;
        }
        break;
      case OPEN_ARRAY:
      case OPEN_OBJECT:
        heap += HeapCost.container;
        depth++;
        if (depth > maxDepth) throw tooDeep();
        break;
      case CLOSE_ARRAY:
      case CLOSE_OBJECT:
        depth--;
        break;
      case COLON:
        heap += HeapCost.slot;
        if (isInteger(bytes, stringStart)) integerKeys++;
        // In text that is not valid, many colons may follow one long string.
        stringStart = index;
        break;
      case COMMA:
        heap += HeapCost.slot;
    }
  }
  if (heap > limit) throw tooHeavy(limit);
  return heap + integerKeys * HeapCost.integerKey;
}

/** Whether the string whose text begins at `start` has only digits. */
function isInteger(bytes: Buffer, start: number): boolean {
  let end = start;
  while (bytes[end] >= ZERO && bytes[end] <= NINE) end++;
  return end > start && bytes[end] === QUOTE;
}
