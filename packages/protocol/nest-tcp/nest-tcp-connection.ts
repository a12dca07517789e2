import type { Socket } from 'node:net';
import type { ServerTransport, ServerTransportListener } from '../connections/server-transport.js';
import { jsonCodec } from '../codecs/json-codec.js';
import { FrameScheduler, type FrameSink } from '../flow/frame-scheduler.js';
import { ReplyQueue } from '../flow/reply-queue.js';
import { type Failure, hasRun, notRun } from '../failure.js';
import { FrameType, NO_BYTES } from '../frames/frame.js';
import type { ServerSettings } from '../frames/handshake.js';
import { HIGH_WATER_BYTES, Link } from '../connections/link.js';
import type { ReadBudget } from '../connections/read-budget.js';
import type { AnswerFrame } from '../frames/stored-answer.js';
import { NestTcpInbox } from './nest-tcp-inbox.js';
import {
  errorPacket,
  messageOf,
  packetOf,
  type StockFormat,
  type StockRequest,
} from './nest-tcp-packet.js';

/** A stock client cannot be told to wait, so reading stops while it has this many calls running. */
const MAX_CALLS = 1000;
/** This much is still taken from the socket meanwhile, so that a hang-up behind it is seen. */
const READ_AHEAD_BYTES = 256 * 1024;
/**
 * If none of those calls ends for `LINGER_MS`, they may be endless streams, and this much is read
 * ahead.
 */
const STALLED_READ_AHEAD_BYTES = 32 * 1024 * 1024;
/**
 * A request that is read only after its caller has hung up runs for this long, and is then
 * cancelled.
 */
const CANCEL_AFTER_HANG_UP_MS = 20;
/** How often a message asks again for room, in a provider that other callers have filled. */
const ROOM_POLL_MS = 10;
/** How long a connection that is ending waits for a peer with nothing under way, or for a call to end. */
const LINGER_MS = 1000;

const CLOSING: Failure = notRun('UNAVAILABLE', 'The provider is closing.');
const UNSERIALIZABLE: Failure = hasRun('INTERNAL', 'The serializer threw.');
const NEVER_STARTED =
  'The provider closed before it could start them (gracePeriodMs). Any events among them are lost.';

/**
 * A connection from Nest's stock `ClientTCP`, made to look like any other caller's.
 *
 * That protocol has no way to refuse an event or to slow a client down. So when the provider is
 * full, the next message waits in `blocked`, and those behind it stay unread. A stock client may
 * emit 10,000 events and close at once. The connection then outlives its socket, as `isHungUp`,
 * until all of them have been served.
 */
export class NestTcpConnection extends Link implements ServerTransport, FrameSink {
  readonly acknowledgesEvents = false;
  readonly maxReplyBytes: number;
  readonly peerCodecs = [jsonCodec.id];
  readonly maxPartialBytes = 0;
  readonly replies: ReplyQueue;
  private readonly scheduler = new FrameScheduler(this);
  private readonly inbox: NestTcpInbox;
  private readonly running = new Map<number, Pick<StockRequest, 'stockId'>>();
  /** Once the provider is closing, requests with a higher id are refused. */
  private lastIdToServe = Infinity;
  private isEnding = false;
  /** Whether the caller has gone, and left messages that are still to be served. */
  private isHungUp = false;
  /** The next message, if the provider has had no room for it. */
  private blocked: StockRequest | undefined;
  /** Set while reading is paused for the calls that are running. */
  private stall: NodeJS.Timeout | undefined;
  private readAheadBytes = READ_AHEAD_BYTES;
  private roomPoll: NodeJS.Timeout | undefined;
  private linger: NodeJS.Timeout | undefined;

  constructor(
    socket: Socket,
    private readonly settings: ServerSettings,
    private readonly budget: ReadBudget,
    private readonly listener: ServerTransportListener,
    private readonly format: StockFormat,
  ) {
    super(socket, settings.heartbeatMs);
    this.maxReplyBytes = settings.maxMessageBytes;
    this.replies = new ReplyQueue(this.scheduler, settings, this);
    this.inbox = new NestTcpInbox(settings.maxMessageBytes, format, {
      onUnreadableCall: (stockId, failure) => this.send(errorPacket(stockId, failure, '')),
      onUnreadableEvent: ({ message }) => listener.onDropped('an event from', message),
      onChange: () => this.receive(NO_BYTES),
      onBroken: (error) => this.destroy(error),
    });
  }

  get hasRoom(): boolean {
    return this.isHungUp || this.backlogBytes <= HIGH_WATER_BYTES / 2;
  }

  get isReceiving(): boolean {
    return this.blocked !== undefined || !this.inbox.isEmpty;
  }

  write(frame: AnswerFrame): boolean {
    const call = this.running.get(frame.id);
    if (!call) return true;
    if (frame.type === FrameType.Error || frame.end) this.release(frame.id);
    if (call.stockId !== undefined && !this.send(packetOf(frame, call.stockId))) {
      this.release(frame.id);
      this.send(errorPacket(call.stockId, UNSERIALIZABLE, ''));
      process.nextTick(() => this.listener.onCancel(frame.id));
    }
    if (this.hasWaitingMessages) process.nextTick(() => this.receive(NO_BYTES));
    return true;
  }

  onBudget(): void {
    const isAhead = this.inbox.unreadBytes >= this.readAheadBytes;
    if (isAhead || this.budget.isWaiting(this)) this.socket.pause();
    else this.socket.resume();
    if (!isAhead || this.isClosed) return;
    this.stall ??= setTimeout(() => {
      if (!this.isAtCallLimit && !this.blocked && !this.inbox.isFull) {
        this.stall = undefined;
        return;
      }
      this.readAheadBytes = STALLED_READ_AHEAD_BYTES;
      this.onBudget();
    }, LINGER_MS).unref();
  }

  onStalled(reason: string): void {
    if (!this.hasWaitingMessages) this.onDead(reason);
  }

  grantInput(): void {}

  announce(): void {}

  onCallEnded(id: number): void {
    if (!this.isHungUp) return;
    this.release(id);
    process.nextTick(() => this.receive(NO_BYTES));
  }

  onShed(id: number): void {
    this.listener.onCancel(id);
  }

  goAway(): void {
    // A call that is with the deserializer came in time, so it is served like one that is running.
    this.lastIdToServe = this.inbox.isDeserializing ? this.inbox.lastId : 0;
    this.startLingering();
  }

  end(): void {
    this.isEnding = true;
    if (this.scheduler.queuedBytes === 0) this.queue.end();
  }

  /** A stock client has no heartbeat, so silence counts only while it owes bytes, or leaves replies unread. */
  onQuiet(): void {
    const isReading = !this.hasWaitingMessages && !this.budget.isWaiting(this);
    const isStuck = this.backlogBytes > 0 || (!this.inbox.isEmpty && isReading);
    if (!isStuck || this.isHungUp) this.markHeard();
  }

  protected get isBusy(): boolean {
    return this.listener.hasCalls;
  }

  protected onData(chunk: Buffer): void {
    if (chunk.length > 0) {
      this.markHeard();
      this.inbox.push(chunk);
    }
    if (this.blocked) this.offer(this.blocked);
    while (this.mayRead()) {
      const next = this.inbox.next();
      if (!next) break;
      if (next !== 'read') this.offer(next);
    }
    if (this.isClosed) return;
    this.budget.update(this, this.inbox.heldBytes + (this.blocked?.request.size ?? 0));
    this.onBudget();
    // A message that was half read when the provider began to close has kept the connection open. If it was
    // refused, no call will end after it, and the client would have all its calls refused for the grace period.
    if (this.isDrained) this.end();
  }

  /** A stock client's `emit` completes on writing, so it may close with many events still unread here. */
  protected override onHangUp(error: Error | undefined): void {
    if (this.isHungUp || this.isClosed) return;
    // After a reset, the socket keeps what it had read while it was paused.
    this.socket.removeAllListeners('data');
    const read = (): Buffer | null => this.socket.read() as Buffer | null;
    for (let rest = read(); rest; rest = read()) this.inbox.push(rest);
    if (!this.hasWaitingMessages) return super.onHangUp(error);
    this.isHungUp = true;
    this.socket.destroy();
    for (const [id, { stockId }] of this.running)
      if (stockId !== undefined) this.listener.onCancel(id);
    this.scheduler.pump();
    this.startLingering();
    this.receive(NO_BYTES);
  }

  protected onSendProgress(): void {
    this.markHeard();
    this.scheduler.pump();
    this.listener.onProgress();
    if (this.isEnding) this.end();
    if (this.hasWaitingMessages) this.receive(NO_BYTES);
  }

  protected onClosed(error: Error | undefined): void {
    clearTimeout(this.roomPoll);
    clearTimeout(this.stall);
    clearInterval(this.linger);
    // A hang-up waits for these messages, and a peer's fault is logged as such. That leaves a shutdown.
    if (!error && this.hasWaitingMessages)
      this.listener.onDropped('unread messages from', NEVER_STARTED);
    this.inbox.close();
    this.budget.update(this, 0);
    this.listener.onClose(error);
    this.scheduler.dropAll();
  }

  private get hasWaitingMessages(): boolean {
    return this.blocked !== undefined || this.inbox.hasMessages;
  }

  private get isDrained(): boolean {
    if (this.lastIdToServe === Infinity || this.isEnding || this.isReceiving) return false;
    return this.running.values().every(({ stockId }) => stockId === undefined);
  }

  /**
   * The messages left by a caller that has hung up may take only half of `maxConcurrentCalls`, to
   * leave room for live callers.
   */
  private get isAtCallLimit(): boolean {
    const share = this.settings.maxConcurrentCalls / (this.isHungUp ? 2 : 1);
    return this.running.size >= Math.min(MAX_CALLS, share);
  }

  private release(id: number): void {
    this.running.delete(id);
    clearTimeout(this.stall);
    this.stall = undefined;
    this.readAheadBytes = READ_AHEAD_BYTES;
  }

  /** Returns false if the serializer threw. */
  private send(packet: string): boolean {
    try {
      if (!this.isHungUp) this.queue.write(messageOf(packet, this.format));
      return true;
    } catch {
      this.listener.onDropped('a reply to', 'The serializer threw.');
      return false;
    }
  }

  private mayRead(): boolean {
    return (
      !this.isClosed &&
      !this.blocked &&
      !this.isAtCallLimit &&
      (this.isHungUp || this.backlogBytes + this.scheduler.pushedBytes <= HIGH_WATER_BYTES)
    );
  }

  /**
   * The provider is closing, or the caller has hung up. Serves what is left, and then closes the
   * connection. On a slow link, a message that is half sent may show no progress for seconds. So giving up
   * on one is left to the heartbeat and the grace period.
   */
  private startLingering(): void {
    let seen = '';
    const check = (): void => {
      const progress = `${this.socket.bytesRead} ${this.backlogBytes} ${this.scheduler.turns} ${this.inbox.lastId}`;
      const hasWork = this.listener.hasCalls || this.isReceiving || this.backlogBytes > 0;
      const isIdle = progress === seen && !hasWork;
      seen = progress;
      if (this.isHungUp ? !this.hasWaitingMessages : isIdle) this.destroy();
      else this.receive(NO_BYTES);
    };
    this.linger ??= setInterval(check, LINGER_MS / 2);
  }

  private offer(packet: StockRequest): void {
    const { stockId, request } = packet;
    this.blocked = undefined;
    // While the provider closes, requests are refused. An event's sender could not be told, so
    // events still run.
    if (request.id > this.lastIdToServe && !this.isHungUp && stockId !== undefined) {
      this.inbox.onTaken(request.id);
      this.send(errorPacket(stockId, CLOSING, ''));
      return;
    }
    if (!this.listener.hasRoomFor(request, stockId === undefined ? 'event' : 'request')) {
      this.blocked = packet;
      this.roomPoll ??= setTimeout(() => this.receive(NO_BYTES), ROOM_POLL_MS);
      this.roomPoll.refresh();
      return;
    }
    this.inbox.onTaken(request.id);
    this.running.set(request.id, { stockId });
    if (stockId === undefined) {
      this.listener.onEvent(request);
      return;
    }
    // The caller has hung up, so nobody will read the answer or cancel the call. An endless stream
    // would hold its permit for ever.
    if (this.isHungUp)
      setTimeout(() => this.listener.onCancel(request.id), CANCEL_AFTER_HANG_UP_MS);
    this.listener.onRequest(request);
  }
}
