import { envelopeBytes, writeEnvelope } from '../frames/envelope-writer.js';
import { type CallFrame, type FragmentFrame, FrameType, NO_BYTES } from '../frames/frame.js';
import { creditCostOf, type StreamTally } from './flow-limits.js';
import { FrameQueue } from './frame-queue.js';

/** The frames of one call that are waiting to be sent, in order, and the credit for them. */
export class Lane {
  /** Whether its source waits for each value to go before it makes the next. */
  isPulled = false;
  /** Whether the lane stays after its queue has emptied, because more of its stream is to come. */
  isOpen = false;
  /** Counts the turns that it has had, so that a stalled lane can be told from a slow one. */
  turns = 0;
  /** Called once, when the lane is empty and could send more, or when it is dropped. */
  onReady: (() => void) | undefined;
  /** How much of the first frame's payload has gone out in fragments; -1 if it has not begun. */
  private offset = -1;
  private readonly frames = new FrameQueue();
  private tally: StreamTally | undefined;

  constructor(
    readonly id: number,
    public credit: number,
  ) {}

  get head(): CallFrame | undefined {
    return this.frames.first;
  }

  /** What the queued frames take in memory. */
  get queuedBytes(): number {
    return this.frames.bytes;
  }

  get isPartlySent(): boolean {
    return this.offset >= 0;
  }

  /** A value may start on any credit at all, so that one larger than the window can still be sent. */
  get isOutOfCredit(): boolean {
    const { head } = this;
    return this.credit <= 0 && !this.isPartlySent && (!head || costOf(head) > 0);
  }

  push(frame: CallFrame): void {
    const before = this.queuedBytes;
    this.frames.push(frame);
    if (this.tally) this.tally.bytes += this.queuedBytes - before;
  }

  /** From now on, what is queued counts in this tally, or in none. */
  countIn(tally: StreamTally | undefined): void {
    if (this.tally) this.tally.bytes -= this.queuedBytes;
    this.tally = tally;
    if (tally) tally.bytes += this.queuedBytes;
  }

  /** Takes the first frame whole. */
  takeFrame(): CallFrame {
    const frame = this.head!;
    this.credit -= costOf(frame);
    this.turns++;
    this.shift();
    return frame;
  }

  /** Takes up to `maxBytes` more of the first frame's payload. */
  takeFragment(maxBytes: number): FragmentFrame {
    const frame = this.head!;
    const payload = frame.payload!;
    let front = NO_BYTES;
    if (!this.isPartlySent) {
      front = Buffer.allocUnsafe(envelopeBytes(frame));
      writeEnvelope(frame, front, 0);
      this.credit -= costOf(frame);
      this.offset = 0;
    }
    const piece = payload.subarray(this.offset, this.offset + maxBytes);
    this.offset += piece.length;
    this.turns++;
    if (this.offset === payload.length) this.shift();
    const { codec, id, type } = frame;
    return {
      type: FrameType.Fragment,
      codec,
      id,
      wholeType: type,
      wholeBytes: bodyBytesOf(frame),
      front,
      payload: piece,
    };
  }

  private shift(): void {
    const before = this.queuedBytes;
    this.frames.shift();
    if (this.tally) this.tally.bytes += this.queuedBytes - before;
    this.offset = -1;
  }
}

export function bodyBytesOf(frame: CallFrame): number {
  return envelopeBytes(frame) + (frame.payload?.length ?? 0);
}

/** Only the values of a stream cost credit. */
export function costOf({ type, payload }: CallFrame): number {
  return payload && (type === FrameType.Reply || type === FrameType.Input)
    ? creditCostOf(payload)
    : 0;
}
