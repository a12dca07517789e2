const MAX_SLAB_BYTES = 32 * 1024;
/** A larger value gets memory of its own, so that little of a slab is left unused. */
const MAX_PACKED_BYTES = MAX_SLAB_BYTES / 8;

/**
 * Copies one stream's unread values together, so that they take the memory that they are counted for.
 *
 * A value arrives as a view of a socket's read, or of Node's shared pool of 64 KiB. If a paused feed
 * gets 1,000 small values among other traffic, each would keep another of those alive.
 */
export class ValueSlab {
  private slab: Buffer | undefined;
  private usedBytes = 0;

  /** `unreadBytes` is what the stream holds already. A slab is no larger, so a quiet stream's is small. */
  keep(payload: Uint8Array, unreadBytes: number): Buffer {
    const { length } = payload;
    if (payload.buffer.byteLength <= length * 1.125) return payload as Buffer;
    if (length > MAX_PACKED_BYTES) return copyInto(Buffer.allocUnsafeSlow(length), payload);
    if (!this.slab || this.usedBytes + length > this.slab.length) {
      this.slab = Buffer.allocUnsafeSlow(Math.min(unreadBytes + length, MAX_SLAB_BYTES));
      this.usedBytes = 0;
    }
    const start = this.usedBytes;
    this.usedBytes += length;
    return copyInto(this.slab.subarray(start, this.usedBytes), payload);
  }

  /** Nothing is unread. */
  clear(): void {
    this.slab = undefined;
  }
}

function copyInto(target: Buffer, payload: Uint8Array): Buffer {
  target.set(payload);
  return target;
}
