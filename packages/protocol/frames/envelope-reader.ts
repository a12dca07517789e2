import {
  ERROR_FIXED_BYTES,
  ErrorFlag,
  REPLY_BYTES,
  ReplyFlag,
  REQUEST_FIXED_BYTES,
  RETRY_TAG_BYTES,
} from './envelope-writer.js';
import {
  type Failure,
  OUTCOMES,
  ProtocolError,
  type ReceivedHeaders,
  REFUSALS,
  STATUS_CODES,
} from '../failure.js';
import {
  type ErrorFrame,
  errorFrame,
  type IncomingRequest,
  type IncomingRetryTag,
  type ReplyFrame,
  replyFrame,
  RequestFlag,
} from './frame.js';
import { checkHeaders, MAX_HEADER_BYTES, MAX_HEADERS, MAX_PATTERN_BYTES } from './head.js';
import { readShortText } from './short-text.js';

// Each function reads the frame body `bytes[start, end)`, or throws a `ProtocolError`.

export function readId(bytes: Buffer, start: number, end: number): number {
  expectUpTo(start + 4, end);
  return readUint32(bytes, start);
}

/** The amount in a CREDIT frame. */
export function readCredit(bytes: Buffer, start: number, end: number): number {
  return readId(bytes, start + 4, end);
}

export function readRequest(
  codec: number,
  bytes: Buffer,
  start: number,
  end: number,
): IncomingRequest {
  const hasRetry = (bytes[start + 9] & RequestFlag.Retry) !== 0;
  const tagStart = start + REQUEST_FIXED_BYTES;
  const headStart = hasRetry ? tagStart + RETRY_TAG_BYTES : tagStart;
  const patternEnd = endOfText(bytes, headStart, Math.min(end, headStart + 2 + MAX_PATTERN_BYTES));
  const headersEnd = endOfText(bytes, patternEnd, end);
  return {
    codec,
    id: readUint32(bytes, start),
    timeoutMs: readUint32(bytes, start + 4),
    attempt: bytes[start + 8],
    flags: bytes[start + 9] & ~RequestFlag.Retry,
    retry: hasRetry ? readRetryTag(bytes, tagStart, end) : undefined,
    pattern: readShortText(bytes, headStart + 2, patternEnd),
    headers: readHeaders(bytes, patternEnd + 2, headersEnd),
    payload: bytes.subarray(headersEnd, end),
    size: end - start,
  };
}

/** Reads a REPLY, or an INPUT, which has the same form. */
export function readReply(codec: number, bytes: Buffer, start: number, end: number): ReplyFrame {
  expectUpTo(start + REPLY_BYTES, end);
  const flags = bytes[start + 4];
  const payload = flags & ReplyFlag.Value ? bytes.subarray(start + REPLY_BYTES, end) : undefined;
  const reply = replyFrame(readUint32(bytes, start), codec, payload, (flags & ReplyFlag.End) !== 0);
  return flags & ReplyFlag.Replay ? { ...reply, isReplay: true } : reply;
}

export function readError(codec: number, bytes: Buffer, start: number, end: number): ErrorFrame {
  const messageEnd = endOfText(bytes, start + 10, end);
  const statusCode = bytes.readUInt16BE(start + 8);
  // Values from a later version of the protocol fall back to the most careful reading.
  const code = STATUS_CODES[bytes[start + 4]] ?? 'UNKNOWN';
  const outcome = OUTCOMES[bytes[start + 5]] ?? 'unknown';
  const failure: Failure = {
    code: code === 'OK' ? 'UNKNOWN' : code,
    outcome,
    refusal: outcome === 'not-run' ? REFUSALS[bytes[start + 6]] : undefined,
    isThrown: (bytes[start + 7] & ErrorFlag.Thrown) !== 0,
    ...((bytes[start + 7] & ErrorFlag.Wrapped) !== 0 && { isWrapped: true }),
    ...((bytes[start + 7] & ErrorFlag.Replay) !== 0 && { isReplay: true }),
    ...((bytes[start + 7] & ErrorFlag.Partial) !== 0 && { isPartial: true }),
    ...((bytes[start + 7] & ErrorFlag.Unrecorded) !== 0 && { isUnrecorded: true }),
    statusCode: statusCode >= 400 && statusCode <= 599 ? statusCode : undefined,
    message: bytes.toString(undefined, start + ERROR_FIXED_BYTES, messageEnd),
    details: messageEnd < end ? { codec, bytes: bytes.subarray(messageEnd, end) } : undefined,
  };
  return errorFrame(readUint32(bytes, start), failure);
}

/** Reads a HEADERS frame. It does not throw, since that would close the connection on every other call. */
export function readReplyHeaders(bytes: Buffer, start: number, end: number): ReceivedHeaders {
  const pairsStart = start + 4;
  if (end - pairsStart > MAX_HEADER_BYTES) return 'invalid';
  try {
    const headers = readHeaders(bytes, pairsStart, end) ?? [];
    checkHeaders(headers);
    return headers;
  } catch {
    return 'invalid';
  }
}

function readRetryTag(bytes: Buffer, start: number, end: number): IncomingRetryTag {
  const hex = bytes.toString('hex', start, start + 28);
  return {
    slot: hex.slice(0, 40),
    callId: hex.slice(40),
    storeId: readStoreId(bytes, start + 28),
    content: bytes.subarray(start + RETRY_TAG_BYTES, end),
  };
}

let lastStore = { bytes: Buffer.alloc(16), hex: '0'.repeat(32) };

/** Nearly every request names the same store, so its id is kept as text. */
function readStoreId(bytes: Buffer, start: number): string {
  let same = 0;
  while (same < 16 && bytes[start + same] === lastStore.bytes[same]) same++;
  if (same < 16) {
    const id = Buffer.from(bytes.subarray(start, start + 16));
    lastStore = { bytes: id, hex: id.toString('hex') };
  }
  return lastStore.hex;
}

function readHeaders(bytes: Buffer, start: number, end: number): string[] | undefined {
  if (start === end) return undefined;
  const headers: string[] = [];
  for (let offset = start; offset < end;) {
    if (headers.length === 2 * MAX_HEADERS) {
      throw new ProtocolError(`a request has more than ${MAX_HEADERS} headers`);
    }
    const nameEnd = endOfText(bytes, offset, end);
    const valueEnd = endOfText(bytes, nameEnd, end);
    headers.push(
      readShortText(bytes, offset + 2, nameEnd).toLowerCase(),
      bytes.toString(undefined, nameEnd + 2, valueEnd),
    );
    offset = valueEnd;
  }
  return headers;
}

/** Where the field that starts with a 16-bit length at `offset` ends. */
function endOfText(bytes: Buffer, offset: number, end: number): number {
  expectUpTo(offset + 2, end);
  return expectUpTo(offset + 2 + ((bytes[offset] << 8) | bytes[offset + 1]), end);
}

function expectUpTo(offset: number, end: number): number {
  if (offset > end) throw new ProtocolError('a frame is damaged: a field overruns its place');
  return offset;
}

function readUint32(bytes: Buffer, offset: number): number {
  return (
    ((bytes[offset] << 24) |
      (bytes[offset + 1] << 16) |
      (bytes[offset + 2] << 8) |
      bytes[offset + 3]) >>>
    0
  );
}
