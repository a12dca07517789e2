import { ProtocolError } from '../failure.js';
import { GrowingBuffer } from '../frames/growing-buffer.js';
import { NO_BYTES } from '../frames/frame.js';

const DELIMITER = 0x23;
const MAX_LENGTH_DIGITS = 10;
/** Only metadata follows a message's id, so this much of an oversize one is enough to answer it. */
export const TAIL_BYTES = 16 * 1024;

export interface NestTcpMessage {
  /** The JSON text, or only its end if the message is over the limit. */
  readonly bytes: Buffer;
  readonly totalBytes: number;
}

/** Cuts Nest's stock `<length>#<json>` stream into messages. The length counts UTF-16 code units. */
export class NestTcpReader {
  private readonly body = new GrowingBuffer();
  private chunk: Buffer = NO_BYTES;
  private offset = 0;
  /** What has come behind `chunk`. While the provider has no room, that can be megabytes in small pieces. */
  private readonly backlog = new GrowingBuffer(2);
  private digits = 0;
  private isInBody = false;
  /** The length so far; then, in the body, the code units still to come. */
  private units = 0;
  private totalBytes = 0;

  constructor(private readonly maxBytes: number) {}

  get heldBytes(): number {
    return this.body.capacity;
  }

  /** What has been pushed, and not yet looked at. */
  get waitingBytes(): number {
    return this.chunk.length - this.offset + this.backlog.length;
  }

  /** Whether bytes have been pushed that are not part of a message taken. */
  get hasUnread(): boolean {
    return this.digits > 0 || this.waitingBytes > 0;
  }

  push(chunk: Buffer): void {
    if (this.waitingBytes === 0) this.chunk = chunk;
    else this.backlog.append(chunk, 0, chunk.length, Infinity);
  }

  /** The next whole message, if there is one. Throws a `ProtocolError` for broken framing. */
  next(): NestTcpMessage | undefined {
    while (!this.isWhole && this.waitingBytes > 0) this.readChunk();
    if (!this.isWhole) return undefined;
    const message = { bytes: this.body.take(), totalBytes: this.totalBytes };
    this.isInBody = false;
    this.digits = 0;
    this.units = 0;
    this.totalBytes = 0;
    return message;
  }

  private get isWhole(): boolean {
    return this.isInBody && this.units <= 0;
  }

  private readChunk(): void {
    this.readLength();
    if (this.isInBody) this.readBody();
    if (this.offset < this.chunk.length) return;
    this.chunk = this.backlog.take();
    this.offset = 0;
  }

  private readLength(): void {
    while (!this.isInBody && this.offset < this.chunk.length) {
      const byte = this.chunk[this.offset];
      this.offset++;
      if (byte === DELIMITER && this.digits > 0) {
        this.isInBody = true;
      } else if (byte >= 0x30 && byte <= 0x39 && this.digits < MAX_LENGTH_DIGITS) {
        this.digits++;
        this.units = this.units * 10 + byte - 0x30;
      } else {
        throw new ProtocolError('a Transport.TCP message does not start with its length');
      }
    }
  }

  private readBody(): void {
    const { chunk, offset: start } = this;
    let { units } = this;
    let end = start;
    while (units > 0 && end < chunk.length) {
      const byte = chunk[end];
      end++;
      // A UTF-8 lead byte stands for one unit, or two beyond U+FFFF; the bytes after it for none.
      if (byte < 0x80 || byte >= 0xc0) units -= byte >= 0xf0 ? 2 : 1;
    }
    this.units = units;
    this.offset = end;
    this.totalBytes += end - start;
    if (this.totalBytes > this.maxBytes) {
      const tail = this.body.take().subarray(-Math.min(TAIL_BYTES, this.maxBytes / 2));
      this.body.append(tail, 0, tail.length, 0);
    }
    this.body.append(chunk, start, end, units > 0 ? this.maxBytes : 0);
  }
}
