import type { Socket } from 'node:net';
import { busy, type Failure, OUT_OF_TURN, ProtocolError } from '../failure.js';
import { SMALL_WINDOW_BYTES, STREAM_WINDOW_BYTES } from '../flow/flow-limits.js';
import { ReplyQueue } from '../flow/reply-queue.js';
import { readCredit, readId, readReply, readRequest } from '../frames/envelope-reader.js';
import {
  type CancelReason,
  controlFrame,
  creditFrame,
  errorFrame,
  FrameType,
  type GoAwayReason,
  type IncomingRequest,
  RequestFlag,
} from '../frames/frame.js';
import { readHello, type ServerSettings, welcomeFrame } from '../frames/handshake.js';
import { encodeHeaders } from '../frames/head.js';
import { Connection } from './connection.js';
import { HIGH_WATER_BYTES } from './link.js';
import type { ReadBudget } from './read-budget.js';
import type { ServerTransport, ServerTransportListener } from './server-transport.js';

const STALLED: Failure = busy(
  'RESOURCE_EXHAUSTED',
  'The request was arriving too slowly, while the provider was short of memory for others. Try again later.',
);

/** The server's end of a connection. */
export class ServerConnection extends Connection implements ServerTransport {
  readonly acknowledgesEvents = true;
  readonly replies: ReplyQueue;
  maxReplyBytes = 0;
  peerCodecs: readonly number[] = [];
  private peerReadsHeaders = false;
  private lastId = 0;
  private isGoingAway = false;
  private wasEventRefused = false;
  /** The requests that have been taken, and whose fragments are still coming, with their types. */
  private readonly arriving = new Map<number, number>();

  /** `settings` is read again for each announcement. */
  constructor(
    socket: Socket,
    private readonly settings: ServerSettings,
    private readonly budget: ReadBudget,
    private readonly listener: ServerTransportListener,
  ) {
    super(socket, settings);
    this.replies = new ReplyQueue(this.scheduler, settings, this);
  }

  get isReceiving(): boolean {
    return this.arriving.size > 0;
  }

  get isHeldBack(): boolean {
    return this.budget.isWaiting(this);
  }

  onBudget(): void {
    if (!this.isBackedUp && !this.isHeldBack) this.socket.resume();
  }

  /**
   * The caller holds memory that others need. Requests that are arriving in fragments are refused,
   * and the connection goes on. Any other half-sent frame can be dropped only by closing it.
   */
  onStalled(reason: string): void {
    if (this.isBackedUp) return;
    if (!this.isReceiving) return this.onDead(reason);
    for (const [id, type] of this.arriving) {
      this.wasEventRefused ||= type === FrameType.Event;
      this.replies.send(errorFrame(id, STALLED));
      this.onCancel(id);
    }
    this.updateBudget();
  }

  override onQuiet(): void {
    if (this.isHeldBack) this.markHeard();
    super.onQuiet();
  }

  grantInput(id: number, bytes: number): void {
    this.write(creditFrame(id, bytes));
  }

  /** They skip the scheduler, as a small reply does. So they stay ahead of the answer, however long that waits. */
  sendHeaders(id: number, headers: readonly string[]): void {
    if (!this.peerReadsHeaders) return;
    this.write({ type: FrameType.Headers, codec: 0, id, payload: encodeHeaders(headers) });
  }

  announce(): void {
    if (this.isOpen) this.write(welcomeFrame(this.settings));
  }

  goAway(reason: GoAwayReason): void {
    if (this.isGoingAway) return;
    this.isGoingAway = true;
    if (this.isOpen) this.write(controlFrame(FrameType.GoAway, this.lastId, reason));
    else this.destroy();
  }

  onShed(id: number): void {
    this.listener.onCancel(id);
  }

  protected get isBusy(): boolean {
    return this.listener.hasCalls;
  }

  /**
   * Whether the caller is so far behind with its replies that reading should stop. With flow
   * control, replies in the scheduler do not count: they are waiting for the caller's pongs and
   * credit, which would never arrive if reading stopped.
   */
  private get isBackedUp(): boolean {
    return (
      this.backlogBytes + (this.hasFlowControl ? 0 : this.scheduler.pushedBytes) > HIGH_WATER_BYTES
    );
  }

  protected override onData(chunk: Buffer, isBorrowed: boolean): void {
    super.onData(chunk, isBorrowed);
    if (this.isClosed) return;
    this.updateBudget();
    // A caller that does not read its replies gets no more work done.
    if (this.isBackedUp || this.isHeldBack) this.socket.pause();
  }

  protected override onSendProgress(): void {
    super.onSendProgress();
    this.listener.onProgress();
    if (!this.socket.isPaused()) return;
    // The socket is paused, so the caller's pings go unread. That it has taken some replies shows
    // that it is alive.
    this.markHeard();
    this.onBudget();
  }

  protected onFirstFrame(type: number, body: Buffer): void {
    this.writer.checksum = this.reader.checksum === true;
    try {
      if (type !== FrameType.Hello) throw new ProtocolError('it did not open with a handshake');
      const client = readHello(body);
      this.maxReplyBytes = Math.min(client.maxMessageBytes, this.settings.maxMessageBytes);
      this.peerCodecs = client.codecs;
      this.peerReadsHeaders = client.readsReplyHeaders;
      this.open(client);
      this.announce();
    } catch (error) {
      this.write(controlFrame(FrameType.GoAway, 0, (error as Error).message));
      this.writer.flush();
      throw error;
    }
  }

  protected onLaterFrame(
    type: number,
    codec: number,
    bytes: Buffer,
    start: number,
    end: number,
  ): void {
    switch (type) {
      case FrameType.Request:
      case FrameType.Event:
        if (this.take(readId(bytes, start, end)))
          this.accept(type, readRequest(codec, bytes, start, end));
        return;
      case FrameType.Cancel: {
        const isLate = bytes.toString('latin1', start + 4, end) === 'deadline';
        return this.onCancel(readId(bytes, start, end), isLate ? 'deadline' : undefined);
      }
      case FrameType.Input:
        return this.listener.onInput(readReply(codec, bytes, start, end));
      case FrameType.Credit:
        this.scheduler.grant(readId(bytes, start, end), readCredit(bytes, start, end));
        return this.onSendProgress();
      case FrameType.Fragment:
        return this.onFragment(codec, bytes, start, end);
    }
  }

  protected onClosed(error: Error | undefined): void {
    this.budget.update(this, 0);
    this.listener.onClose(error);
  }

  private updateBudget(): void {
    this.budget.update(this, this.reader.heldBytes + (this.reassembler?.heldBytes ?? 0));
  }

  /** Returns false for a request that came after the go-away, which said that it would not run. */
  private take(id: number): boolean {
    if (this.isGoingAway) return false;
    if (id <= this.lastId) throw new ProtocolError('its call ids do not rise');
    this.lastId = id;
    return true;
  }

  private accept(type: number, given: IncomingRequest): void {
    // To a client without flow control the other flags are unknown, and so mean nothing.
    const known = this.hasFlowControl ? given.flags : given.flags & RequestFlag.Confirm;
    const request = known === given.flags ? given : { ...given, flags: known };
    const { id, flags } = request;
    if (type === FrameType.Request) {
      const credit = flags & RequestFlag.SmallWindow ? SMALL_WINDOW_BYTES : STREAM_WINDOW_BYTES;
      if (flags & RequestFlag.Credit) this.scheduler.open(id, credit);
      this.listener.onRequest(request);
    } else if (this.wasEventRefused && flags & RequestFlag.Follows) {
      this.replies.send(errorFrame(id, OUT_OF_TURN));
      this.listener.onOutOfTurn(request);
    } else {
      this.wasEventRefused = !this.listener.onEvent(request);
    }
  }

  private onCancel(id: number, reason?: CancelReason): void {
    this.reassembler?.drop(id);
    this.arriving.delete(id);
    this.listener.onCancel(id, reason);
    if (!this.scheduler.lanes.has(id)) return;
    this.scheduler.drop(id);
    this.onSendProgress();
  }

  private onFragment(codec: number, bytes: Buffer, start: number, end: number): void {
    const { reassembler } = this;
    if (!reassembler) return;
    const id = readId(bytes, start, end);
    const type = bytes[start + 4];
    const isRequest = type === FrameType.Request || type === FrameType.Event;
    if (isRequest && !reassembler.has(id)) {
      // The rest of a request that has been refused may still be on its way.
      if (id <= this.lastId || !this.take(id)) return;
      this.arriving.set(id, type);
    }
    const body = reassembler.push(bytes, start, end)?.body;
    if (!body) return;
    if (type === FrameType.Input) this.listener.onInput(readReply(codec, body, 0, body.length));
    else if (this.arriving.delete(id)) this.accept(type, readRequest(codec, body, 0, body.length));
  }
}
