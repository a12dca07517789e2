import { MAX_HARMLESS_BYTES } from '../codecs/json-codec.js';
import { type Failure, notRun, ProtocolError, tooLarge } from '../failure.js';
import { MAX_ENVELOPE_BYTES } from '../frames/frame.js';
import { DeserializerQueue } from './deserializer-queue.js';
import {
  deserialize,
  isStockCall,
  parseMessage,
  requestOf,
  salvageId,
  type StockFormat,
  type StockRequest,
} from './nest-tcp-packet.js';
import { type NestTcpMessage, NestTcpReader } from './nest-tcp-reader.js';
import { ParsedShare } from './parsed-share.js';

const CLOSING_BRACE = 0x7d;
/** How often a message asks again for the memory to be parsed in. */
const MEMORY_POLL_MS = 10;

export interface InboxListener {
  /** A call cannot be read, and is to be answered with this failure. */
  onUnreadableCall(stockId: string, failure: Failure): void;
  onUnreadableEvent(failure: Failure): void;
  /** The deserializer has done with a message, so `next` may have one to give. */
  onChange(): void;
  /** What the deserializer has given breaks the protocol. */
  onBroken(error: Error): void;
}

/** What a stock client has sent and the provider has not yet started: bytes, and then requests. */
export class NestTcpInbox {
  /** How many messages have been read. */
  lastId = 0;
  private readonly reader: NestTcpReader;
  private readonly deserializing = new DeserializerQueue(() => this.listener.onChange());
  private readonly parsed = new ParsedShare();
  /** The next message, if there has been no memory to parse it in. */
  private unparsed: NestTcpMessage | undefined;
  private memoryPoll: NodeJS.Timeout | undefined;

  constructor(
    private readonly maxMessageBytes: number,
    private readonly format: StockFormat,
    private readonly listener: InboxListener,
  ) {
    this.reader = new NestTcpReader(maxMessageBytes + MAX_ENVELOPE_BYTES);
  }

  /** What has been pushed, and not yet looked at. */
  get unreadBytes(): number {
    return this.reader.waitingBytes + (this.unparsed?.bytes.length ?? 0);
  }

  get heldBytes(): number {
    return this.reader.heldBytes + this.unreadBytes + this.deserializing.bytes;
  }

  /** Whether there is anything to serve, apart from a message that is still arriving. */
  get hasMessages(): boolean {
    return this.isDeserializing || this.unreadBytes > 0;
  }

  get isEmpty(): boolean {
    return !this.isDeserializing && !this.unparsed && !this.reader.hasUnread;
  }

  get isDeserializing(): boolean {
    return this.deserializing.size > 0;
  }

  /** Whether reading has to wait for the deserializer. */
  get isFull(): boolean {
    return this.deserializing.isFull;
  }

  push(chunk: Buffer): void {
    this.reader.push(chunk);
  }

  /**
   * Takes one step: gives a request that may start, or else reads one message. That gives `'read'` if the
   * message was refused or has gone to the deserializer. It throws a `ProtocolError` for what is no packet.
   */
  next(): StockRequest | 'read' | undefined {
    const deserialized = this.deserializing.take();
    if (deserialized || this.isFull) return deserialized;
    const message = this.unparsed ?? this.reader.next();
    if (!message) return undefined;
    this.unparsed = this.mayParse(message) ? undefined : message;
    if (!this.unparsed) return this.read(message) ?? 'read';
    this.memoryPoll ??= setTimeout(() => this.listener.onChange(), MEMORY_POLL_MS);
    this.memoryPoll.refresh();
    return undefined;
  }

  /** A request that `next` has given has been started or refused. */
  onTaken(id: number): void {
    this.parsed.remove(id);
  }

  close(): void {
    this.deserializing.clear();
    this.parsed.clear();
    clearTimeout(this.memoryPoll);
  }

  /** Without a deserializer, a connection holds one parsed message at most, so a small one need not count. */
  private mayParse({ bytes }: NestTcpMessage): boolean {
    const isHarmless = !this.format.deserializer && bytes.length <= MAX_HARMLESS_BYTES;
    return isHarmless || this.parsed.tryAdd(this.lastId + 1, bytes);
  }

  private read({ bytes, totalBytes }: NestTcpMessage): StockRequest | undefined {
    this.lastId++;
    const id = this.lastId;
    if (bytes.length < totalBytes) {
      this.refuse(id, bytes, tooLarge('request', totalBytes, this.maxMessageBytes, 'not-run'));
      return undefined;
    }
    try {
      const message = parseMessage(bytes);
      if (!this.format.deserializer) return requestOf(message, id, bytes);
      this.startDeserializing(message, id, bytes);
    } catch (error) {
      if (error instanceof ProtocolError) throw error;
      this.refuse(id, bytes, unreadable(error));
    }
    return undefined;
  }

  private startDeserializing(message: unknown, id: number, bytes: Buffer): void {
    // Read first, since a deserializer may change the message.
    const mayBeEvent = !isStockCall(message);
    const request = deserialize(message, id, bytes, this.format.deserializer!);
    this.deserializing.add(request, bytes.length, mayBeEvent, (error) => {
      if (error instanceof ProtocolError) this.listener.onBroken(error);
      else this.refuse(id, bytes, unreadable(error));
    });
  }

  /** Fails or drops an unreadable message alone. Only what is no packet at all ends the connection. */
  private refuse(id: number, bytes: Buffer, failure: Failure): void {
    this.parsed.remove(id);
    const stockId = salvageId(bytes);
    if (stockId !== undefined) {
      this.listener.onUnreadableCall(stockId, failure);
    } else if (bytes.at(-1) === CLOSING_BRACE || this.format.deserializer) {
      this.listener.onUnreadableEvent(failure);
    } else {
      throw new ProtocolError(`a Transport.TCP message was refused. ${failure.message}`);
    }
  }
}

function unreadable(error: unknown): Failure {
  return notRun('INVALID_ARGUMENT', `The request cannot be read: ${(error as Error).message}`);
}
