const MIN_BUFFER_BYTES = 256 * 1024 * 1024;

/** The most that one pool of requests may hold: half-received, running, or waiting in a client. */
export function bufferLimitFor(maxMessageBytes: number): number {
  return Math.max(MIN_BUFFER_BYTES, 4 * maxMessageBytes);
}
