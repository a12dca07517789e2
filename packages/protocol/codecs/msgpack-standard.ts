// Between JavaScript's values and those of standard MessagePack, for codec 3.
import { CodecError } from './codec.js';

type Fields = Record<string, unknown>;

/** msgpackr writes a number outside this range as a float, and a BigInt always as an integer. */
const [MIN_SHORT, MAX_SHORT] = [-(2 ** 31), 2 ** 32 - 1];
const [MIN_INT64, MAX_UINT64] = [-(2n ** 63n), 2n ** 64n - 1n];

/** Reduces what `prepareForMsgpack` gave to what msgpackr writes with no extension but the timestamp. */
export function toStandard(value: unknown): unknown {
  switch (typeof value) {
    case 'string':
      return value.toWellFormed();
    case 'number':
      return Number.isSafeInteger(value) && (value < MIN_SHORT || value > MAX_SHORT)
        ? BigInt(value)
        : value;
    case 'bigint':
      if (value < MIN_INT64 || value > MAX_UINT64)
        throw new CodecError('it holds an integer of more than 64 bits');
      return value < MIN_SHORT || value > MAX_SHORT ? value : Number(value);
    case 'object':
      return value === null ? null : objectToStandard(value);
    default:
      return value;
  }
}

/** Makes numbers of the safe integers in a decoded value, in place. */
export function fromStandard(value: unknown): unknown {
  if (typeof value === 'bigint') return Number.isSafeInteger(Number(value)) ? Number(value) : value;
  if (typeof value !== 'object' || value === null || Buffer.isBuffer(value)) return value;
  if (Array.isArray(value)) return value.map(fromStandard);
  const fields = value as Fields;
  for (const key of Object.keys(fields)) fields[key] = fromStandard(fields[key]);
  return fields;
}

function objectToStandard(value: object): unknown {
  if (Array.isArray(value) || value instanceof Set) return itemsOf(value);
  if (value instanceof Date) return Number.isNaN(value.getTime()) ? null : value;
  if (value instanceof Map) return fieldsOf(entriesOf(value));
  if (value instanceof ArrayBuffer) return Buffer.from(value);
  if (value instanceof Uint8Array || value instanceof DataView)
    return Buffer.from(value.buffer, value.byteOffset, value.byteLength);
  return ArrayBuffer.isView(value) ? itemsOf(value as Int8Array) : fieldsOf(Object.entries(value));
}

function itemsOf(items: Iterable<unknown>): unknown[] {
  return Array.from(items, (item) => toStandard(item) ?? null);
}

function fieldsOf(entries: Iterable<[string, unknown]>): Fields {
  const fields: Fields = {};
  for (const [key, field] of entries) if (field !== undefined) fields[key] = toStandard(field);
  return fields;
}

function entriesOf(map: ReadonlyMap<unknown, unknown>): Map<string, unknown> {
  const entries = new Map<string, unknown>();
  for (const [key, field] of map) {
    if (typeof key !== 'string' && typeof key !== 'bigint' && !Number.isSafeInteger(key))
      throw new CodecError('it holds a Map with a key that is neither a string nor an integer');
    if (key === '__proto__') throw new CodecError('it has a key named "__proto__"');
    entries.set(String(key), field);
  }
  if (entries.size < map.size)
    throw new CodecError('it holds a Map with two keys that are the same string');
  return entries;
}
