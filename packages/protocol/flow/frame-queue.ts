import Denque from 'denque';
import { type CallFrame, FrameType, type ReplyFrame } from '../frames/frame.js';

/** Roughly what a queued frame takes in memory besides its payload. */
const FRAME_OVERHEAD_BYTES = 192;
/** Once a queue has this many frames, further values below `PACK_BELOW_BYTES` go into a `Pack`. */
const PACK_FROM_FRAMES = 64;
const PACK_BELOW_BYTES = 1024;
const PACK_BYTES = 32 * 1024;

/** A run of one stream's small values in one buffer, each behind two bytes of length. */
class Pack {
  private readonly bytes = Buffer.allocUnsafeSlow(PACK_BYTES);
  private length = 0;

  constructor(private readonly first: ReplyFrame) {}

  add({ codec, payload }: ReplyFrame): boolean {
    if (codec !== this.first.codec || this.length + 2 + payload!.length > PACK_BYTES) return false;
    this.bytes.set(payload!, this.bytes.writeUInt16BE(payload!.length, this.length));
    this.length += 2 + payload!.length;
    return true;
  }

  unpack(): ReplyFrame[] {
    const frames: ReplyFrame[] = [];
    for (let start = 0, end; start < this.length; start = end) {
      end = start + 2 + this.bytes.readUInt16BE(start);
      frames.push({ ...this.first, payload: this.bytes.subarray(start + 2, end) });
    }
    return frames;
  }
}

/** One call's frames, in order. An Observable may make a million values at once, so those are kept compactly. */
export class FrameQueue {
  /** What they take in memory. */
  bytes = 0;
  /** The first is never a `Pack`. */
  private readonly items = new Denque<CallFrame | Pack>();

  get first(): CallFrame | undefined {
    return this.items.peekFront() as CallFrame | undefined;
  }

  push(frame: CallFrame): void {
    const { items } = this;
    const last = items.peekBack();
    if (!isSmallValue(frame) || (items.length < PACK_FROM_FRAMES && !(last instanceof Pack))) {
      items.push(frame);
      this.bytes += weightOf(frame);
      return;
    }
    if (last instanceof Pack && last.add(frame)) return;
    const pack = new Pack(frame);
    pack.add(frame);
    items.push(pack);
    this.bytes += PACK_BYTES;
  }

  shift(): void {
    const { items } = this;
    this.bytes -= weightOf(items.shift() as CallFrame);
    if (!(items.peekFront() instanceof Pack)) return;
    this.bytes -= PACK_BYTES;
    for (const frame of (items.shift() as Pack).unpack().reverse()) {
      items.unshift(frame);
      this.bytes += weightOf(frame);
    }
  }
}

function isSmallValue(frame: CallFrame): frame is ReplyFrame {
  return (
    frame.type === FrameType.Reply &&
    !frame.end &&
    (frame.payload?.length ?? Infinity) < PACK_BELOW_BYTES
  );
}

function weightOf({ payload }: CallFrame): number {
  return FRAME_OVERHEAD_BYTES + (payload?.length ?? 0);
}
