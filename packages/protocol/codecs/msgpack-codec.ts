import { Packr, Unpackr } from 'msgpackr';
import { Unpackr as PlainUnpackr } from 'msgpackr/index-no-eval';
import type { Codec } from './codec.js';
import { prepareForMsgpack } from './msgpack-prepare.js';
import { malformed, MsgpackScanner, type StringPlace } from './msgpack-scanner.js';

// Each payload defines its own records. Shapes shared between payloads would be faster, but one
// lost or refused payload would put the two sides out of step.
const OPTIONS = { useRecords: true, moreTypes: true, useToJSON: false };
/** What one payload may make msgpackr compile: about a hundred shapes of twenty fields. */
const MAX_COMPILE_COST = 4096;
/** msgpackr keeps its largest slab and the keys it has seen; both are dropped after this much. */
const RENEW_AFTER_BYTES = 4 * 1024 * 1024;
const SLAB_BYTES = 64 * 1024;
const BYTE_ORDER_MARK = Buffer.from('\ufeff');

const packr = new Packr(OPTIONS);
const scanner = new MsgpackScanner();
const compilingUnpackr = new Unpackr(OPTIONS);
const plainUnpackr = new PlainUnpackr(OPTIONS);
let packedBytes = 0;

/** MessagePack with msgpackr's records and types, fenced in on both sides. */
export const msgpackCodec = {
  id: 1,
  name: 'msgpack',

  encode(value: unknown): Buffer {
    const bytes = packr.pack(prepareForMsgpack(value));
    packedBytes += bytes.length;
    if (packedBytes > RENEW_AFTER_BYTES) {
      packedBytes = 0;
      packr.clearSharedData();
      packr.useBuffer(Buffer.allocUnsafeSlow(SLAB_BYTES));
    }
    return bytes;
  },

  decode(bytes: Buffer): unknown {
    scanner.scan(bytes);
    const { markedStrings, hasBuffer, compileCost } = scanner;
    try {
      if (markedStrings) return plainUnpackr.unpack(protectMarks(bytes, markedStrings));
      const unpackr = compileCost > MAX_COMPILE_COST ? plainUnpackr : compilingUnpackr;
      return unpackr.unpack(hasBuffer ? isolate(bytes) : bytes);
    } catch {
      // msgpackr's own message may quote the payload.
      throw malformed();
    }
  },
} as const satisfies Codec;

/** A decoded Buffer is a view, which must not pin a much larger read for as long as it is kept. */
function isolate(bytes: Buffer): Buffer {
  return bytes.length * 2 < bytes.buffer.byteLength ? Buffer.from(bytes) : bytes;
}

/**
 * Without its native helper, msgpackr drops a U+FEFF from the start of longer strings. This gives
 * each string that would lose one a spare.
 */
function protectMarks(bytes: Buffer, places: readonly StringPlace[]): Buffer {
  const pieces: Buffer[] = [];
  let copied = 0;
  for (const [token, start, end] of places) {
    const decoded = plainUnpackr.unpack(bytes.subarray(token, end)) as string;
    if (decoded.length === bytes.toString(undefined, start, end).length) continue;
    const header = Buffer.of(0xdb, 0, 0, 0, 0);
    header.writeUInt32BE(end - start + BYTE_ORDER_MARK.length, 1);
    pieces.push(bytes.subarray(copied, token), header, BYTE_ORDER_MARK);
    copied = start;
  }
  return Buffer.concat([...pieces, bytes.subarray(copied)]);
}
