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

const CLOSING_BRACE = 0x7d;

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

  constructor(
    private readonly maxMessageBytes: number,
    private readonly format: StockFormat,
    private readonly listener: InboxListener,
  ) {
    this.reader = new NestTcpReader(maxMessageBytes + MAX_ENVELOPE_BYTES);
  }

  /** What has been pushed, and not yet looked at. */
  get unreadBytes(): number {
    return this.reader.waitingBytes;
  }

  get heldBytes(): number {
    return this.reader.heldBytes + this.reader.waitingBytes + this.deserializing.bytes;
  }

  /** Whether there is anything to serve, apart from a message that is still arriving. */
  get hasMessages(): boolean {
    return this.isDeserializing || this.reader.waitingBytes > 0;
  }

  get isEmpty(): boolean {
    return !this.isDeserializing && !this.reader.hasUnread;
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
    const message = this.reader.next();
    return message && (this.read(message) ?? 'read');
  }

  close(): void {
    this.deserializing.clear();
  }

  private read({ bytes, totalBytes }: NestTcpMessage): StockRequest | undefined {
    if (bytes.length < totalBytes) {
      this.refuse(bytes, tooLarge('request', totalBytes, this.maxMessageBytes, 'not-run'));
      return undefined;
    }
    this.lastId++;
    try {
      const message = parseMessage(bytes);
      if (!this.format.deserializer) return requestOf(message, this.lastId, bytes.length);
      this.startDeserializing(message, bytes);
    } catch (error) {
      if (error instanceof ProtocolError) throw error;
      this.refuse(bytes, unreadable(error));
    }
    return undefined;
  }

  private startDeserializing(message: unknown, bytes: Buffer): void {
    // Read first, since a deserializer may change the message.
    const mayBeEvent = !isStockCall(message);
    const request = deserialize(message, this.lastId, bytes.length, this.format.deserializer!);
    this.deserializing.add(request, bytes.length, mayBeEvent, (error) => {
      if (error instanceof ProtocolError) this.listener.onBroken(error);
      else this.refuse(bytes, unreadable(error));
    });
  }

  /** Fails or drops an unreadable message alone. Only what is no packet at all ends the connection. */
  private refuse(bytes: Buffer, failure: Failure): void {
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
