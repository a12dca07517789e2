import { ProtocolError } from '../failure.js';
import { readId } from '../frames/envelope-reader.js';
import { FRAGMENT_BYTES } from '../frames/envelope-writer.js';
import { GrowingBuffer } from '../frames/growing-buffer.js';
import { MAX_PARTIAL_BODIES, MAX_PARTIAL_FRAMES } from './flow-limits.js';

/**
 * A frame's buffer grows this many times at a step. Each step copies what has come so far, and
 * blocks every other call, so there should be few.
 */
const GROWTH = 16;

interface PartialFrame {
  readonly type: number;
  readonly bytes: number;
  readonly body: GrowingBuffer;
}

/** Puts fragments back together into frames, within the protocol's limits on half-received ones. */
export class Reassembler {
  /** The memory that half-received frames take. It follows what has come, not what was announced. */
  heldBytes = 0;
  private announcedBytes = 0;
  private readonly partials = new Map<number, PartialFrame>();

  constructor(private readonly maxBodyBytes: number) {}

  has(id: number): boolean {
    return this.partials.has(id);
  }

  /** Takes the body of a FRAGMENT, and returns the frame that it completes. Throws a `ProtocolError`. */
  push(bytes: Buffer, start: number, end: number): { type: number; body: Buffer } | undefined {
    const id = readId(bytes, start, end);
    const wholeBytes = readId(bytes, start + 5, end);
    const type = bytes[start + 4];
    const partial = this.partials.get(id) ?? this.begin(id, type, wholeBytes);
    const { body } = partial;
    const from = start + FRAGMENT_BYTES;
    if (
      type !== partial.type ||
      wholeBytes !== partial.bytes ||
      body.length + end - from > wholeBytes
    ) {
      throw new ProtocolError('a fragment does not fit the frame that it continues');
    }
    this.heldBytes -= body.capacity;
    body.append(bytes, from, end, wholeBytes);
    this.heldBytes += body.capacity;
    if (body.length < wholeBytes) return undefined;
    this.drop(id);
    if (readId(body.peek(), 0, wholeBytes) !== id) {
      throw new ProtocolError('a frame has another id than its fragments');
    }
    return { type, body: body.take() };
  }

  drop(id: number): void {
    const partial = this.partials.size > 0 ? this.partials.get(id) : undefined;
    if (!partial) return;
    this.partials.delete(id);
    this.heldBytes -= partial.body.capacity;
    this.announcedBytes -= partial.bytes;
  }

  private begin(id: number, type: number, bytes: number): PartialFrame {
    if (bytes > this.maxBodyBytes) {
      throw new ProtocolError(
        `a frame announces ${bytes} bytes, over the limit of ${this.maxBodyBytes}`,
      );
    }
    this.announcedBytes += bytes;
    if (
      this.partials.size === MAX_PARTIAL_FRAMES ||
      this.announcedBytes > MAX_PARTIAL_BODIES * this.maxBodyBytes
    ) {
      throw new ProtocolError('it has too many frames half sent');
    }
    const partial = { type, bytes, body: new GrowingBuffer(GROWTH) };
    this.partials.set(id, partial);
    return partial;
  }
}
