import { CodecError } from '../codecs/codec.js';
import { jsonCodec, parseJson } from '../codecs/json-codec.js';
import { MAX_DEPTH } from '../codecs/payload-limits.js';
import { type Failure, ProtocolError } from '../failure.js';
import { FrameType, type IncomingRequest, NO_BYTES } from '../frames/frame.js';
import type { AnswerFrame } from '../frames/stored-answer.js';
import { MAX_PATTERN_BYTES, measureHeaders, metadataAsHeaders } from '../frames/head.js';
import { ignoreRejection } from '../ignore-rejection.js';
import { TAIL_BYTES } from './nest-tcp-reader.js';

const MAX_ID_CHARS = 256;
/** Of the fields named `id` at the end of a packet, this many are looked at. */
const MAX_ID_CANDIDATES = 8;
const ID_FIELD = /,"id":("[\w-]{1,256}"|\d{1,15})(?=[,}])/g;
const NO_PATTERN = '(no pattern)';
const NO_HANDLER = 'There is no matching message handler defined in the remote service.';

interface Packet {
  readonly id?: unknown;
  readonly pattern?: unknown;
  readonly data?: unknown;
  readonly metadata?: unknown;
}

export interface StockRequest {
  /** The client's own id for the call, as JSON. Undefined for an event. */
  readonly stockId: string | undefined;
  readonly request: IncomingRequest;
}

interface Deserializer {
  deserialize(message: unknown): unknown;
}

/** Nest's options of the same names, which change what stock connections carry. */
export interface StockFormat {
  readonly deserializer?: Deserializer;
  readonly serializer?: { serialize(packet: unknown): unknown };
}

/** It throws if the message is not JSON, or is nested too deeply. */
export function parseMessage(bytes: Buffer): unknown {
  return parseJson(bytes, MAX_DEPTH + 1);
}

/** Whether a message has the fields by which Nest's own client marks a call. */
export function isStockCall(message: unknown): boolean {
  const { id, pattern } = (message ?? {}) as Packet;
  return id !== undefined && pattern !== undefined;
}

/** As `requestOf`, for what a deserializer makes of the message. */
export function deserialize(
  message: unknown,
  id: number,
  bytes: Buffer,
  deserializer: Deserializer,
): Promise<StockRequest> {
  return new Promise((resolve) => resolve(deserializer.deserialize(message))).then(
    (packet) => requestOf(packet, id, bytes, true),
    // Its error may quote the message.
    () => Promise.reject(new CodecError('the deserializer threw')),
  );
}

/** Reads a stock packet as a request in the JSON codec. It throws if the packet is not valid, or is over a limit. */
export function requestOf(
  message: unknown,
  id: number,
  bytes: Buffer,
  isDeserialized: boolean = false,
): StockRequest {
  const packet = (message ?? {}) as Packet;
  const { pattern: given = NO_PATTERN } = packet;
  const pattern = typeof given === 'string' ? given : JSON.stringify(given);
  if (pattern.length > MAX_PATTERN_BYTES) throw new CodecError('its pattern is too long');
  // Nest takes a packet with neither of these for a foreign one, and does not answer it.
  const isForeign = !isDeserialized && packet.pattern === undefined && packet.data === undefined;
  const stockId = isForeign ? undefined : (JSON.stringify(packet.id) as string | undefined);
  if (stockId !== undefined && stockId.length > MAX_ID_CHARS + 2) {
    throw new ProtocolError(`a Transport.TCP message has an id of over ${MAX_ID_CHARS} characters`);
  }
  const headers = Object.entries(metadataAsHeaders(packet.metadata)).flat();
  measureHeaders(headers);
  return {
    stockId,
    request: {
      codec: jsonCodec.id,
      id,
      timeoutMs: 0,
      attempt: 1,
      flags: 0,
      retry: undefined,
      pattern,
      headers: headers.length > 0 ? headers : undefined,
      payload: isDeserialized ? standInFor(packet.data, bytes) : jsonOf(packet.data),
      size: bytes.length,
      stock: { metadata: packet.metadata, deserialized: isDeserialized ? packet : undefined },
    },
  };
}

function jsonOf(data: unknown): Buffer {
  return Buffer.from(JSON.stringify(data) ?? '');
}

/**
 * A handler is given deserialized data as it is, so its payload is only measured against the limits. Data
 * that JSON cannot hold, such as a BigInt, is measured by the message that it came in.
 */
function standInFor(data: unknown, message: Buffer): Buffer {
  try {
    return jsonOf(data);
  } catch {
    return message;
  }
}

/**
 * The id of a packet that cannot be read. Nest's client puts it behind the data, and a serializer may add
 * metadata behind that. Only the packet's own id starts a rest that is the end of one object.
 */
export function salvageId(bytes: Buffer): string | undefined {
  const tail = bytes.subarray(-TAIL_BYTES).toString('latin1');
  const candidates = [...tail.matchAll(ID_FIELD)].slice(-MAX_ID_CANDIDATES);
  return candidates.findLast(({ index }) => isJson(`{${tail.slice(index + 1)}`))?.[1];
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** A reply or an error, whose payload is JSON, as the packet that a stock client expects. */
export function packetOf(frame: AnswerFrame, stockId: string): string {
  const { payload = NO_BYTES } = frame;
  const json = Buffer.from(payload.buffer, payload.byteOffset, payload.length).toString();
  return frame.type === FrameType.Error
    ? errorPacket(stockId, frame.failure, json)
    : responsePacket(stockId, json, frame.end);
}

/** `value` is JSON text, and empty for none. */
function responsePacket(stockId: string, value: string, isLast: boolean): string {
  const fields = [value && `"response":${value}`, isLast && '"isDisposed":true', `"id":${stockId}`];
  return `{${fields.filter(Boolean).join()}}`;
}

/** `details` is JSON text, and empty for none. */
export function errorPacket(stockId: string, failure: Failure, details: string): string {
  const isUnhandled = failure.code === 'UNIMPLEMENTED' && !failure.isThrown;
  const message =
    failure.code === 'INTERNAL' && !failure.isThrown ? 'Internal server error' : failure.message;
  const error = details || JSON.stringify(isUnhandled ? NO_HANDLER : { status: 'error', message });
  return `{"err":${error},"isDisposed":true,"id":${stockId}}`;
}

/** A packet's JSON as it goes on the wire. It throws what the serializer does. */
export function messageOf(packet: string, { serializer }: StockFormat): Buffer {
  const serialized = serializer?.serialize(JSON.parse(packet));
  ignoreRejection(serialized);
  const json = serializer ? JSON.stringify(serialized) : packet;
  return Buffer.from(`${json.length}#${json}`);
}
