import type { Socket } from 'node:net';
import { ProtocolError } from '../failure.js';
import { Heartbeat, type HeartbeatListener } from './heartbeat.js';
import { SendQueue } from './send-queue.js';
import { mustDeferReads } from './socket-reads.js';

/**
 * Bytes of an unfinished frame count as a heartbeat only once this many have come. Otherwise a peer
 * could hold its link, and the frame's memory, by sending one byte now and then.
 */
const MIN_PROGRESS_BYTES = 16 * 1024;

/** Above this backlog a client holds its calls back, and a server stops reading. */
export const HIGH_WATER_BYTES = 1024 * 1024;

/** How long the socket of a link that has been left waits for its peer to close. */
const LINGER_MS = 2000;

/** A socket with a send queue and a heartbeat, which closes exactly once. */
export abstract class Link implements HeartbeatListener {
  protected readonly queue: SendQueue;
  protected readonly heartbeat: Heartbeat;
  protected isClosed = false;
  private lingers = false;
  private unheardBytes = 0;
  private readonly defersReads: boolean;

  protected constructor(
    readonly socket: Socket,
    heartbeatMs: number,
  ) {
    this.heartbeat = new Heartbeat(heartbeatMs, this);
    this.queue = new SendQueue(socket, () => this.onSendProgress());
    this.defersReads = mustDeferReads(socket);
    socket.setNoDelay(true);
    socket.on('data', (chunk: Buffer) => this.onRead(chunk, false));
    socket.on('error', (error: Error) => this.onSocketEnd(error));
    socket.on('end', () => this.onSocketEnd(undefined));
    socket.on('close', () => this.onSocketEnd(undefined));
  }

  /** What has been written and the operating system has not yet taken. */
  get backlogBytes(): number {
    return this.queue.backlogBytes;
  }

  get drains(): number {
    return this.queue.drains;
  }

  /** `isBorrowed` says that the chunk is a shared read buffer, which the next read overwrites. */
  receive(chunk: Buffer, isBorrowed: boolean = false): void {
    if (this.isClosed || this.heartbeat.checkFrozen()) return;
    this.unheardBytes += chunk.length;
    if (this.unheardBytes >= MIN_PROGRESS_BYTES) this.markHeard();
    try {
      this.onData(chunk, isBorrowed);
    } catch (error) {
      this.destroy(error as Error);
    }
  }

  /** Closes at once, dropping what has not been sent. */
  destroy(error?: Error): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.heartbeat.stop();
    if (!this.lingers) this.socket.destroy();
    this.onClosed(error);
  }

  onDead(reason: string): void {
    this.destroy(new ProtocolError(reason));
  }

  abstract onQuiet(): void;

  /**
   * Closes at once, but lets the peer read what has been written. A destroyed socket would answer the peer's
   * next reply with a reset. The write after that would fail, and Node would drop all that was still unread.
   */
  protected leave(): void {
    if (this.isClosed) return;
    const { socket } = this;
    const timer = setTimeout(() => socket.destroy(), LINGER_MS).unref();
    socket.once('close', () => clearTimeout(timer));
    socket.unref();
    this.queue.end();
    this.lingers = true;
    this.destroy();
  }

  /** The socket has read a chunk. */
  protected onRead(chunk: Buffer, isBorrowed: boolean): void {
    if (!this.defersReads) return this.receive(chunk, isBorrowed);
    const kept = isBorrowed ? Buffer.from(chunk) : chunk;
    setImmediate(() => this.receive(kept));
  }

  protected markHeard(): void {
    this.unheardBytes = 0;
    this.heartbeat.heard();
  }

  protected onHangUp(error: Error | undefined): void {
    const reason = this.isClosed || !this.isBusy ? undefined : this.heartbeat.explainClose();
    this.destroy(reason ? new ProtocolError(reason, { cause: error }) : error);
  }

  /** Whether calls would be lost with the link. */
  protected abstract get isBusy(): boolean;
  protected abstract onData(chunk: Buffer, isBorrowed: boolean): void;
  protected abstract onSendProgress(): void;
  /** `error` is undefined when either side closed on purpose. */
  protected abstract onClosed(error: Error | undefined): void;

  /** Where reads are deferred, so is the end: it must not overtake the peer's last reply. */
  private onSocketEnd(error: Error | undefined): void {
    if (this.defersReads) setImmediate(() => this.onHangUp(error));
    else this.onHangUp(error);
  }
}
