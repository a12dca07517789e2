import { AsyncResource } from 'node:async_hooks';
import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { MAX_DURATION_MS } from '../transport/index.js';

/**
 * One end of a connection within the process, with as much of `net.Socket` as the transport uses.
 * What is written to one end is pushed into the other in a later turn of the event loop. If the
 * other end's buffer is full, the write does not complete until that end is read, so a slow reader
 * holds the writer up, as over TCP.
 */
export class MemorySocket extends Duplex {
  readonly remoteAddress = '127.0.0.1';
  readonly remotePort = 0;
  readonly connecting = false;
  bytesRead = 0;
  private peer!: MemorySocket;
  /**
   * Bytes arrive in the async context in which the socket was made, as on a real one. In the
   * writer's context, a handler would see the caller's `AsyncLocalStorage`, which it never does in
   * production.
   */
  private readonly context = new AsyncResource('WireMemorySocket');
  /** Like a real socket, an open one keeps the process alive. */
  private readonly handle = setInterval(() => undefined, MAX_DURATION_MS);
  /** Lets the peer write again, once this end is being read. */
  private resumePeer: (() => void) | undefined;

  static pair(): [Socket, Socket] {
    const [one, other] = [new MemorySocket(), new MemorySocket()];
    one.peer = other;
    other.peer = one;
    return [one, other] as unknown as [Socket, Socket];
  }

  setNoDelay(): void {}

  setKeepAlive(): void {}

  unref(): void {
    this.handle.unref();
    this.peer.handle.unref();
  }

  override _read(): void {
    const { resumePeer } = this;
    this.resumePeer = undefined;
    resumePeer?.();
  }

  override _writev(chunks: { chunk: Buffer }[], done: () => void): void {
    this.peer.deliver(Buffer.concat(chunks.map(({ chunk }) => chunk)), this.context.bind(done));
  }

  override _final(done: () => void): void {
    this.peer.deliver(null, done);
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    clearInterval(this.handle);
    this.peer.later(() => this.peer.destroy());
    done(error);
  }

  deliver(bytes: Buffer | null, done: () => void): void {
    this.later(() => {
      this.bytesRead += bytes?.length ?? 0;
      if (this.push(bytes) || !bytes) done();
      else this.resumePeer = done;
    });
  }

  /**
   * Runs `step` in a later turn of the event loop, unless this end has been destroyed by then. If
   * bytes were delivered at once, an endless stream would never let a timer fire.
   */
  later(step: () => void): void {
    this.context.runInAsyncScope(() =>
      setImmediate(() => {
        if (!this.destroyed) step();
      }),
    );
  }
}
