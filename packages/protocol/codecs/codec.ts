/** Which half of a call a value is. Events count as requests. */
export type Direction = 'request' | 'reply';

/**
 * Turns payloads into bytes and back. Register one with the `codecs` option on both sides.
 *
 * @example
 * ```ts
 * import type { Codec } from 'nestwire';
 *
 * const text: Codec = {
 *   id: 16,
 *   name: 'text',
 *   encode: (value) => Buffer.from(String(value)),
 *   decode: (bytes) => bytes.toString(),
 * };
 * const server = new WireServer({ port, codecs: [text] });
 * const client = new WireClient({ host, port, codecs: [text], codec: 'text' });
 * ```
 */
export interface Codec {
  /** The byte that names it on the wire, from 16 to 255. Lower ids are nestwire's. */
  readonly id: number;
  /** What a client's `codec` option calls it. */
  readonly name: string;
  /** Returns bytes that are not written to afterwards. Throwing fails this call alone. */
  encode(value: unknown, pattern: string, direction: Direction): Uint8Array;
  /** May keep views of `bytes`. Throwing fails this call alone. */
  decode(bytes: Buffer, pattern: string, direction: Direction): unknown;
}

/** A payload that a built-in codec cannot carry. The message never quotes the payload. */
export class CodecError extends Error {
  override readonly name = 'CodecError';
}

/** Why a codec threw, in words that hold nothing of the payload. */
export function describeCodecError(codec: Codec, error: unknown): string {
  if (error instanceof CodecError) return error.message;
  return `the ${codec.name} codec threw ${error instanceof Error ? `a ${error.name}` : 'an exception'}`;
}
