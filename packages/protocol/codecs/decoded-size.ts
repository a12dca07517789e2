// What a payload will take of V8's heap, known before it is decoded.
import { FIRST_CUSTOM_CODEC_ID } from './codec-table.js';
import { RECORDS_MARK } from './fast-writer.js';
import { jsonCodec, MAX_HARMLESS_BYTES, weighJson } from './json-codec.js';
import { msgpackCodec, weighMsgpack } from './msgpack-codec.js';
import { MAX_SMALL_BYTES } from './payload-limits.js';

/** Nothing is known of what an application's own codec makes, so this is a guess. */
const CUSTOM_BYTES_PER_BYTE = 4;
/** The worst that JSON can do, with text such as `{"34":{"34":{}}}`. */
export const MAX_JSON_BYTES_PER_BYTE = 52;
/** The worst that msgpack's maps can do. V8 gives `{ "1000": 0 }` an array of 1,500 slots. */
const MAX_MAP_BYTES_PER_BYTE = 4096;

/**
 * The most that a payload can take, from its length alone. It is `Infinity` for one that its codec
 * scans anyway, since `decodedSizeOf` then costs nothing more.
 */
export function maxDecodedSizeOf(codecId: number, payload: Buffer): number {
  const { length } = payload;
  if (codecId === msgpackCodec.id && length <= MAX_SMALL_BYTES && payload[0] !== RECORDS_MARK)
    return length * MAX_MAP_BYTES_PER_BYTE;
  if (codecId === jsonCodec.id && length <= MAX_HARMLESS_BYTES)
    return length * MAX_JSON_BYTES_PER_BYTE;
  return Infinity;
}

/** The scanner's estimate. Asking again for the same Buffer, or decoding it, does not repeat the scan. */
export function decodedSizeOf(codecId: number, payload: Buffer): number {
  if (codecId >= FIRST_CUSTOM_CODEC_ID) return payload.length * CUSTOM_BYTES_PER_BYTE;
  if (payload.length === 0) return 0;
  try {
    return codecId === jsonCodec.id ? weighJson(payload) : weighMsgpack(payload, codecId);
  } catch {
    // Decoding will refuse it for the same reason, and so it will take nothing.
    return 0;
  }
}
