import type { Socket } from 'node:net';
import Denque from 'denque';

/**
 * Node reports a write only once all of it has left. Writing this much at a time gives regular
 * reports of progress, which is how a slow reader is told from one that has stopped.
 */
const WINDOW_BYTES = 512 * 1024;

/** Node's own default for the backlog from which a socket will emit `drain`. */
const DRAIN_MARK_BYTES = 64 * 1024;

/** The bytes on their way into a socket. */
export class SendQueue {
  /** Counts the times that the peer has taken a window of a backlog. */
  drains = 0;
  private readonly waiting = new Denque<Uint8Array>();
  private waitingBytes = 0;
  private isEnding = false;

  /** `onProgress` is called each time that the peer has taken a window of a backlog. */
  constructor(
    private readonly socket: Socket,
    private readonly onProgress: () => void,
  ) {
    socket.on('drain', () => this.onDrain());
  }

  /** What has been written here and not yet taken by the operating system. */
  get backlogBytes(): number {
    return this.waitingBytes + this.socket.writableLength;
  }

  write(bytes: Uint8Array): void {
    if (this.isEnding || this.socket.destroyed) return;
    if (this.waitingBytes === 0 && this.socket.writableLength + bytes.length <= WINDOW_BYTES) {
      this.put(bytes);
      return;
    }
    for (let offset = 0; offset < bytes.length; offset += WINDOW_BYTES) {
      this.waiting.push(bytes.subarray(offset, offset + WINDOW_BYTES));
    }
    this.waitingBytes += bytes.length;
    this.feed();
  }

  /** Writes several pieces with one system call. */
  writeAll(pieces: readonly Uint8Array[]): void {
    this.socket.cork();
    for (const piece of pieces) this.write(piece);
    this.socket.uncork();
  }

  /** Half-closes the socket after the backlog. */
  end(): void {
    this.isEnding = true;
    this.feed();
  }

  /**
   * An app may have raised the socket's mark, with `stream.setDefaultHighWaterMark`. A full window would
   * then bring no `drain`, and the rest would never be sent. So the write's own callback stands in for it.
   */
  private put(bytes: Uint8Array): void {
    const { socket } = this;
    const mayMissDrain =
      socket.writableLength + bytes.length >= DRAIN_MARK_BYTES &&
      socket.writableHighWaterMark > DRAIN_MARK_BYTES;
    if (!mayMissDrain) {
      socket.write(bytes);
      return;
    }
    socket.write(bytes, () => {
      if (!socket.destroyed) this.onDrain();
    });
  }

  private onDrain(): void {
    this.drains++;
    this.feed();
    this.onProgress();
  }

  private feed(): void {
    while (this.waitingBytes > 0 && this.socket.writableLength < WINDOW_BYTES) {
      const piece = this.waiting.shift()!;
      this.waitingBytes -= piece.length;
      this.put(piece);
    }
    if (this.isEnding && this.waitingBytes === 0) this.socket.end();
  }
}
