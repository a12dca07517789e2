// The first five are part of the protocol. The rest are this implementation's choices.

/** The credit that a stream of replies starts with. */
export const STREAM_WINDOW_BYTES = 1024 * 1024;
/** What it starts with instead, if its reader has many others open. */
export const SMALL_WINDOW_BYTES = 16 * 1024;
/** A value costs at least this much credit, so that a window also bounds the number of values. */
const MIN_CREDIT_COST = 1024;
/** How many frames may be partly sent at a time on a connection, in each direction. */
export const MAX_PARTIAL_FRAMES = 64;
/** Their bodies may come to this many times the largest body that the receiver allows. */
export const MAX_PARTIAL_BODIES = 4;

/** A payload from this size on takes turns with the others like it. A smaller one goes straight out. */
export const LARGE_PAYLOAD_BYTES = 16 * 1024;
/** The most of one payload that is sent in one turn. Node's usual chunk of 64 KiB fits, with its encoding. */
export const TURN_BYTES = 68 * 1024;

export function creditCostOf(payload: Uint8Array): number {
  return Math.max(payload.length, MIN_CREDIT_COST);
}

/** The bytes that the streams of several connections hold between them. */
export interface StreamTally {
  bytes: number;
}

/** The most that a connection keeps of the replies that its caller is not reading. */
export function backlogLimitFor(maxMessageBytes: number): number {
  return Math.max(128 * 1024 * 1024, 4 * maxMessageBytes);
}
