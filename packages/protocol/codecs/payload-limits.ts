import { CodecError } from './codec.js';

/** How deep objects, arrays, Maps and Sets may nest. */
export const MAX_DEPTH = 128;

/** From this many objects on, records are likely to repeat, and to pay for their definitions. */
export const MIN_OBJECTS_FOR_RECORDS = 8;
/** The most that the fast paths take of a payload without records. */
export const MAX_SMALL_BYTES = 1024;

const MIN_HEAP_BYTES = 128 * 1024 * 1024;
const HEAP_BYTES_PER_BYTE = 8;

/**
 * The heap that a payload may take once decoded. One byte can stand for an object of two hundred,
 * so the size on the wire does not bound it.
 */
export function heapLimitFor(encodedBytes: number): number {
  return Math.max(MIN_HEAP_BYTES, encodedBytes * HEAP_BYTES_PER_BYTE);
}

/** Roughly what V8 spends on each thing, in bytes. */
export const HeapCost = {
  slot: 8,
  string: 24,
  container: 64,
  hashedEntry: 48,
  collection: 256,
  binary: 192,
  /**
   * V8 keeps the value of `{ "34": 0 }` in a table of its own. This counts in a payload's weight, but
   * not against `heapLimitFor`, which would refuse payloads that older peers send.
   */
  integerKey: 144,
} as const;

export function tooDeep(): CodecError {
  return new CodecError(`it nests deeper than ${MAX_DEPTH} levels, or refers to itself`);
}

export function tooHeavy(limitBytes: number): CodecError {
  return new CodecError(
    `it holds so many values that they would take over ${limitBytes} bytes of memory`,
  );
}
