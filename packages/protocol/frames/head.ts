import { quote } from '../quote.js';

export const MAX_PATTERN_BYTES = 16 * 1024;
export const MAX_HEADER_BYTES = 0xffff;
export const MAX_HEADERS = 128;
/** HTTP's token characters, in lower case. */
const HEADER_NAME = /^[a-z0-9!#$%&'*+.^_`|~-]+$/;

/**
 * Encodes a call's pattern and headers (names and values in turn). They are the same on every
 * attempt, and mostly from call to call, so they are encoded apart from the rest of the envelope.
 * Throws a `RangeError` for what the format cannot carry.
 */
export function encodeHead(pattern: string, headers: readonly string[]): Buffer {
  const patternBytes = Buffer.byteLength(pattern);
  if (patternBytes > MAX_PATTERN_BYTES) {
    throw new RangeError(
      `The pattern is ${patternBytes} bytes, over the limit of ${MAX_PATTERN_BYTES}.`,
    );
  }
  const headerBytes = checkHeaders(headers);
  const head = Buffer.allocUnsafe(4 + patternBytes + headerBytes);
  let offset = head.writeUInt16BE(headerBytes, writeText(head, 0, pattern));
  for (const text of headers) offset = writeText(head, offset, text);
  return head;
}

/** The body of a HEADERS frame, after its id. Throws as `checkHeaders` does. */
export function encodeHeaders(headers: readonly string[]): Buffer {
  const bytes = Buffer.allocUnsafe(checkHeaders(headers));
  let offset = 0;
  for (const text of headers) offset = writeText(bytes, offset, text);
  return bytes;
}

/** As `measureHeaders`, but it also throws for a name that is not valid. No error quotes a value. */
export function checkHeaders(headers: readonly string[]): number {
  const badName = headers.find((text, index) => index % 2 === 0 && !HEADER_NAME.test(text));
  if (badName !== undefined) {
    throw new RangeError(
      `The header name ${quote(badName)} has characters that HTTP would not allow.`,
    );
  }
  return measureHeaders(headers);
}

/**
 * Nest's packet metadata as headers. A value that is not a string becomes its JSON, and one that is missing
 * is left out. Otherwise all the messages whose idempotency key is null would share the key "null".
 */
export function metadataAsHeaders(metadata: unknown): Record<string, string> {
  if (typeof metadata !== 'object' || metadata === null) return {};
  const headers = Object.entries(metadata)
    .filter(([, value]) => value !== null)
    .map(([name, value]): [string, string] => [
      name.toLowerCase(),
      typeof value === 'string' ? value : JSON.stringify(value),
    ]);
  return Object.fromEntries(headers.filter(([, text]) => text !== undefined));
}

/** The encoded size of headers. Throws a `RangeError` if there are too many, or too much. */
export function measureHeaders(headers: readonly string[]): number {
  if (headers.length > 2 * MAX_HEADERS) {
    throw new RangeError(
      `There are ${headers.length / 2} headers, over the limit of ${MAX_HEADERS}.`,
    );
  }
  const bytes = headers.reduce((sum, text) => sum + 2 + Buffer.byteLength(text), 0);
  if (bytes > MAX_HEADER_BYTES) {
    throw new RangeError(`The headers are ${bytes} bytes, over the limit of ${MAX_HEADER_BYTES}.`);
  }
  return bytes;
}

function writeText(target: Buffer, offset: number, text: string): number {
  const bytes = target.write(text, offset + 2);
  return target.writeUInt16BE(bytes, offset) + bytes;
}
