const SLOTS = 256;
const MAX_BYTES = 64;

const texts = Array.from({ length: SLOTS }, () => '');

/**
 * Decodes a pattern or a header's name, through a small cache. The same few come with every call,
 * and comparing the bytes with a cached string is quicker than making and hashing a new one.
 */
export function readShortText(bytes: Buffer, start: number, end: number): string {
  const length = end - start;
  if (length === 0 || length > MAX_BYTES) return bytes.toString(undefined, start, end);
  const slot =
    (length * 31 + bytes[start] * 7 + bytes[start + (length >> 1)] * 3 + bytes[end - 1]) % SLOTS;
  const known = texts[slot];
  let same = 0;
  if (known.length === length) {
    while (
      same < length &&
      bytes[start + same] < 0x80 &&
      known.charCodeAt(same) === bytes[start + same]
    )
      same++;
  }
  if (same === length) return known;
  const text = bytes.toString(undefined, start, end);
  texts[slot] = text;
  return text;
}
