import type { OnReadOpts, Socket } from 'node:net';
import { reclaimPacked } from '../codecs/msgpack-codec.js';
import { Outbox, type OutboxLink } from './client/outbox.js';
import { checkTerms, readTerms } from './client/server-terms.js';
import { Connection } from './connection.js';
import type { Exchange } from './exchange.js';
import { InFlight } from './in-flight.js';
import { PendingPings } from './pending-pings.js';
import { readIntoSharedBuffer } from './socket-reads.js';
import {
  readCredit,
  readError,
  readId,
  readReply,
  readReplyHeaders,
} from '../frames/envelope-reader.js';
import { type Failure, LEFT_BEHIND, OUT_OF_TURN, REPLACED, tooLarge } from '../failure.js';
import {
  type CancelReason,
  controlFrame,
  creditFrame,
  FrameType,
  inputFrame,
  type ReplyFrame,
} from '../frames/frame.js';
import {
  CAUSES_OF_NO_WELCOME,
  helloFrame,
  NO_STORE_ID,
  type PeerSettings,
  readWelcome,
  type Welcome,
} from '../frames/handshake.js';

export interface ClientListener {
  onOpen(): void;
  /** The connection takes no more calls; those that it has sent may still finish. */
  onRetire(): void;
  onClose(error: Error | undefined): void;
}

/**
 * The client's end of a connection. An `Exchange` is sent at once, or queued while the server is at
 * its limit of calls or the link is backed up. If the server says GOAWAY with id 7, calls up to 7
 * finish here. Later and queued ones fail as not run, so they can go elsewhere.
 */
export class ClientConnection extends Connection implements OutboxLink {
  /** The identity of the server's idempotency store, as last announced. */
  storeId: Buffer = Buffer.from(NO_STORE_ID, 'hex');
  /** Counts the frames received, so that a slow handler can be told from a silent provider. */
  framesHeard = 0;
  /** Whether the server retired the connection for its age alone. */
  isAgedOut = false;
  private server!: Welcome;
  private isRetired = false;
  private hasSentCancel = false;
  private readonly sent = new InFlight<ClientConnection>({
    latest: this,
    calls: 0,
    unacknowledgedEvents: 0,
  });
  private readonly outbox: Outbox = new Outbox(this, this.scheduler, this.sent);
  private readonly pings = new PendingPings();

  /** `openSocket` must pass its argument on as the socket's `onread` option. */
  constructor(
    openSocket: (onread: OnReadOpts) => Socket,
    settings: PeerSettings & { readonly checksum: boolean },
    private readonly listener: ClientListener,
  ) {
    const onread = readIntoSharedBuffer((chunk) => this.onRead(chunk, true));
    super(openSocket(onread), settings);
    this.reader.checksum = settings.checksum;
    this.writer.checksum = settings.checksum;
    this.write(helloFrame(settings));
  }

  /** The calls sent or queued here and not yet answered. */
  get load(): number {
    return this.sent.size + this.outbox.size;
  }

  /** Whether the server would recognise a resent call. */
  get keepsRecords(): boolean {
    return this.server.keepsRecords;
  }

  get maxConcurrentCalls(): number {
    return this.server.maxConcurrentCalls;
  }

  get confirmsEvents(): boolean {
    return this.server.confirmsEvents;
  }

  get serverId(): string | undefined {
    return this.server.serverId;
  }

  /** Whether the peer has accepted the socket, and has not yet answered the hello. */
  get isAwaitingWelcome(): boolean {
    return !this.isOpen && !this.socket.connecting;
  }

  /** Takes over from a connection that has aged out, and so takes calls before it is open. */
  replace(old: ClientConnection): void {
    this.adopt(old.server);
    this.sent.subchannel = old.sent.subchannel;
    this.sent.subchannel.latest = this;
  }

  /** Sends an exchange, or queues it until the server has room. */
  start(exchange: Exchange): void {
    if (!this.isOpen && !this.isRetired) return this.outbox.add(exchange);
    this.heartbeat.checkPaused();
    const failure = this.isRetired
      ? LEFT_BEHIND
      : checkTerms(exchange, this.server, this.hasFlowControl);
    if (failure) return exchange.onFailure(failure);
    if (this.outbox.trySend(exchange)) return;
    this.outbox.add(exchange);
    this.advance();
  }

  /** Gives an exchange up. None of its callbacks is called afterwards. */
  cancel(exchange: Exchange, reason?: CancelReason): void {
    const wasQueued = this.outbox.delete(exchange);
    if (!wasQueued && !this.take(exchange.id, true, reason)) return;
    // Not at once: when one signal aborts many calls, this would send the queued ones just before
    // they too are cancelled.
    process.nextTick(() => this.onSendProgress());
  }

  /** Lets the server send more of an exchange's replies. */
  grantReplies({ id }: Exchange, bytes: number): void {
    if (this.hasFlowControl && this.sent.get(id)) this.write(creditFrame(id, bytes));
  }

  /** Sends a value of an exchange's input, or with no payload its end. Returns a failure if it is too large. */
  sendInput({ id, codec }: Exchange, payload: Uint8Array | undefined): Failure | undefined {
    const { maxMessageBytes } = this.server;
    if (payload && payload.length > maxMessageBytes) {
      return tooLarge('input value', payload.length, maxMessageBytes, 'not-run');
    }
    if (!this.sent.get(id)) return undefined;
    const isFree = this.scheduler.send(inputFrame(id, codec, payload));
    if (isFree && payload) reclaimPacked(payload);
    return undefined;
  }

  /** Undefined if an exchange's next input value could be sent now. Otherwise it resolves when that is so. */
  whenReady({ id }: Exchange): Promise<void> | undefined {
    return this.scheduler.whenReady(id);
  }

  /** Resolves to whether the server answered a ping in time. */
  ping(timeoutMs: number): Promise<boolean> {
    return this.pings.start(timeoutMs, (id) => this.write(controlFrame(FrameType.Ping, id)));
  }

  /** Takes no more calls, hands back the queued ones, and closes when the sent ones are done. */
  retire(lastTakenId: number = Infinity): void {
    if (!this.isRetired) {
      this.isRetired = true;
      this.listener.onRetire();
    }
    const failure = this.sent.subchannel.latest === this ? LEFT_BEHIND : REPLACED;
    for (const { id } of this.sent.list()) {
      if (id > lastTakenId) this.take(id)?.onFailure(failure);
    }
    this.outbox.handBack(() => true, failure);
    this.advance();
  }

  /** Closes at once. A server keeps running a call that may be resent, unless it is cancelled first. */
  abandon(): void {
    for (const { id } of this.sent.list()) this.sendCancel(id);
    this.writer.flush();
    if (this.hasSentCancel) this.leave();
    else this.destroy();
  }

  /**
   * This process was paused, and the server may have closed the link meanwhile. So new calls take a
   * new one.
   */
  onPaused(): void {
    if (this.isOpen) this.retire();
  }

  explainSilence(): string | undefined {
    return this.isAwaitingWelcome ? CAUSES_OF_NO_WELCOME : undefined;
  }

  protected get isBusy(): boolean {
    return this.sent.size > 0;
  }

  protected onFirstFrame(type: number, body: Buffer): void {
    this.adopt(readTerms(type, body));
    this.open(this.server);
    for (const exchange of this.outbox.takeAll()) this.start(exchange);
    this.listener.onOpen();
  }

  protected onLaterFrame(
    type: number,
    codec: number,
    bytes: Buffer,
    start: number,
    end: number,
  ): void {
    this.framesHeard++;
    switch (type) {
      case FrameType.Reply:
        return this.onReply(readReply(codec, bytes, start, end));
      case FrameType.Error: {
        const { id, failure } = readError(codec, bytes, start, end);
        // An event that is refused after it was acknowledged has had its turn, and holds up no other.
        const isEventRefused = failure.refusal && this.sent.unacknowledged.has(id);
        this.take(id)?.onFailure(failure, true);
        if (isEventRefused) this.handBackEvents();
        return this.advance();
      }
      case FrameType.Headers: {
        const exchange = this.sent.get(readId(bytes, start, end));
        return exchange?.onHeaders?.(readReplyHeaders(bytes, start, end));
      }
      case FrameType.Credit: {
        const id = readId(bytes, start, end);
        const credit = readCredit(bytes, start, end);
        this.scheduler.grant(id, credit);
        this.sent.get(id)?.onCredit(credit);
        return this.advance();
      }
      case FrameType.Fragment: {
        if (!this.sent.get(readId(bytes, start, end))) return;
        const whole = this.reassembler?.push(bytes, start, end);
        if (whole?.type === FrameType.Reply || whole?.type === FrameType.Error) {
          this.onLaterFrame(whole.type, codec, whole.body, 0, whole.body.length);
        }
        return;
      }
      case FrameType.Welcome:
        return this.adopt(readWelcome(bytes.subarray(start, end)));
      case FrameType.Pong:
        return this.pings.onPong(readId(bytes, start, end));
      case FrameType.GoAway:
        this.isAgedOut = bytes.toString('latin1', start + 4, end) === 'max-age';
        return this.retire(readId(bytes, start, end));
    }
  }

  protected override onSendProgress(): void {
    super.onSendProgress();
    this.advance();
  }

  protected onClosed(error: Error | undefined): void {
    this.listener.onClose(error);
    this.isRetired = true;
    this.retire();
    const hasLostEvents = this.sent.unacknowledged.size > 0;
    for (const { id } of this.sent.list()) this.take(id)?.onLost(error);
    if (hasLostEvents) this.handBackEvents();
    this.pings.failAll();
    this.advance();
  }

  private adopt(server: Welcome): void {
    this.server = server;
    this.storeId = Buffer.from(server.storeId, 'hex');
  }

  private onReply(reply: ReplyFrame): void {
    const exchange = reply.end ? this.take(reply.id) : this.sent.get(reply.id);
    if (exchange && !reply.end) this.sent.onFirstReply(exchange);
    exchange?.onReply(reply);
    this.advance();
  }

  /**
   * Ends a sent exchange. The server is sent CANCEL if the caller gave up, or if it holds part of a
   * frame that will now never be finished.
   */
  private take(
    id: number,
    isCancelled: boolean = false,
    reason?: CancelReason,
  ): Exchange | undefined {
    const exchange = this.sent.take(id);
    if (!exchange) return undefined;
    this.reassembler?.drop(id);
    if (this.scheduler.drop(id) || isCancelled) {
      this.sendCancel(id, reason);
      this.scheduler.pump();
    }
    return exchange;
  }

  private sendCancel(id: number, reason?: CancelReason): void {
    this.hasSentCancel = true;
    this.write(controlFrame(FrameType.Cancel, id, reason));
  }

  /**
   * An event may have to be sent again, and the queued ones must not overtake it. If this connection has
   * aged out, they are queued on the one that has replaced it.
   */
  private handBackEvents(): void {
    this.sent.subchannel.latest.outbox.handBack(({ isEvent }) => isEvent, OUT_OF_TURN);
  }

  /** Uses the room that an answer or a finished write has made. */
  private advance(): void {
    const { latest } = this.sent.subchannel;
    if (latest !== this) latest.advance();
    if (this.isClosed || !this.isOpen) return;
    if (!this.isRetired) this.outbox.sendQueued();
    else if (this.sent.size === 0) this.end();
  }
}
