import { type CallFrame, type FragmentFrame, FrameType } from '../frames/frame.js';
import {
  LARGE_PAYLOAD_BYTES,
  MAX_PARTIAL_FRAMES,
  type StreamTally,
  TURN_BYTES,
} from './flow-limits.js';
import { bodyBytesOf, costOf, Lane } from './lane.js';

export interface FrameSink {
  /** Whether the link can take more bulk data now. When that becomes true, it calls `pump`. */
  readonly hasRoom: boolean;
  /** What the bodies of partly sent frames may come to. 0 for a peer that cannot read fragments. */
  readonly maxPartialBytes: number;
  /** Returns whether the payload has left already. `isBulk` if it counts against `hasRoom`. */
  write(frame: CallFrame | FragmentFrame, isBulk: boolean): boolean;
}

/**
 * Decides whose bytes go out next on a connection. Small requests and replies go straight out.
 * Large payloads and streams wait in a lane for each call, and the lanes take turns, a fragment at
 * a time. A lane that is out of credit sits out, so a paused stream holds up nothing else.
 *
 * Say two replies of 10 MiB and a stream are waiting. The stream alternates with the first reply,
 * 68 KiB at a time, and the second reply starts when the first is done. A reply is of no use until
 * it is whole, so interleaving those two would only make both late.
 */
export class FrameScheduler {
  /** What all lanes hold in memory. */
  queuedBytes = 0;
  /** Counts the turns taken by all lanes. */
  turns = 0;
  readonly lanes = new Map<number, Lane>();
  /** The lanes that want a turn, in order. */
  private readonly rotation = new Set<Lane>();
  /** The lanes that are on a large message, in order. Only the first takes turns. */
  private readonly bulk = new Set<Lane>();
  /** Lanes whose next frame must wait until fewer are partly sent. */
  private readonly unstarted = new Set<Lane>();
  /** Lanes that hold frames and have no credit, with what they hold. */
  private readonly paused = new Map<Lane, number>();
  private pausedBytes = 0;
  private pulledBytes = 0;
  private partialFrames = 0;
  private partialBytes = 0;
  private isPumping = false;

  constructor(private readonly sink: FrameSink) {}

  /** What is waiting only for the link, and not for credit. */
  get sendableBytes(): number {
    return this.queuedBytes - this.pausedBytes;
  }

  /**
   * What is queued, apart from streams whose source waits for room, such as a generator. Those
   * refill as soon as they empty, so their bytes do not show that the reader is behind.
   */
  get pushedBytes(): number {
    return this.queuedBytes - this.pulledBytes;
  }

  /** Starts a stream that may be sent only as far as `grant` allows. */
  open(id: number, credit: number): void {
    const lane = this.laneOf(id);
    lane.credit = credit;
    lane.isOpen = true;
  }

  /**
   * Returns whether the payload has left, or been copied. If not, it must not change. What the call
   * has queued counts in `tally`, until it is sent or dropped.
   */
  send(frame: CallFrame, tally?: StreamTally): boolean {
    const lane = this.lanes.size > 0 ? this.lanes.get(frame.id) : undefined;
    if (lane && isLast(frame)) lane.isOpen = false;
    if (this.maySkipQueue(frame, lane)) {
      if (lane) {
        lane.credit -= costOf(frame);
        this.schedule(lane);
      }
      return this.sink.write(frame, takesTurns(frame));
    }
    const queued = compact(frame);
    const queue = lane ?? this.laneOf(frame.id);
    if (tally) queue.countIn(tally);
    this.enqueue(queue, queued);
    this.pump();
    return queued !== frame;
  }

  /**
   * Sends a request, or at least its start, before it returns, since ids must rise on the wire. For a
   * large one, check `canSendRequest` first.
   */
  sendRequest(frame: CallFrame): void {
    if (this.maySkipQueue(frame, undefined)) {
      this.sink.write(frame, isLarge(frame));
      return;
    }
    const lane = this.laneOf(frame.id);
    this.enqueue(lane, frame);
    this.writeFragment(lane, 0);
    this.pump();
  }

  /**
   * Whether a large request may start. Only one may wait behind the one being sent. The rest stay
   * in the client's queue, where they are known not to have run if the link is lost.
   */
  canSendRequest(bodyBytes: number): boolean {
    return this.bulk.size < 2 && this.canStart(bodyBytes);
  }

  /** Undefined if a call's next value could be sent now. Otherwise it resolves when that is so. */
  whenReady(id: number): Promise<void> | undefined {
    const known = this.lanes.get(id);
    if (!known?.head && !known?.isOutOfCredit && this.isLinkFree) return undefined;
    const lane = this.laneOf(id);
    if (!lane.isPulled) this.pulledBytes += lane.queuedBytes;
    lane.isPulled = true;
    const earlier = lane.onReady;
    return new Promise((resolve) => {
      lane.onReady = () => {
        earlier?.();
        resolve();
      };
      this.schedule(lane);
    });
  }

  grant(id: number, bytes: number): void {
    const lane = this.lanes.get(id);
    if (!lane) return;
    lane.credit += bytes;
    this.schedule(lane);
    this.pump();
  }

  /** Forgets what a call has queued. Returns whether a frame of it was partly sent. */
  drop(id: number): boolean {
    const lane = this.lanes.size > 0 ? this.lanes.get(id) : undefined;
    if (!lane) return false;
    this.lanes.delete(id);
    this.rotation.delete(lane);
    this.unstarted.delete(lane);
    this.leaveBulk(lane);
    this.setPaused(lane, 0);
    this.count(lane, -1);
    lane.countIn(undefined);
    if (lane.isPartlySent) this.endPartial(bodyBytesOf(lane.head!));
    lane.onReady?.();
    return lane.isPartlySent;
  }

  dropAll(): void {
    for (const id of this.lanes.keys()) this.drop(id);
  }

  /** Gives out turns for as long as the link has room. */
  pump(): void {
    if (this.isPumping) return;
    this.isPumping = true;
    // A lane that is put back is met again by this same loop.
    for (const lane of this.rotation) {
      if (!this.sink.hasRoom) break;
      this.rotation.delete(lane);
      this.takeTurn(lane);
    }
    this.isPumping = false;
  }

  private get isLinkFree(): boolean {
    return this.rotation.size === 0 && this.sink.hasRoom;
  }

  /** Whether one more frame, with a body of this size, may be partly sent. */
  private canStart(bodyBytes: number): boolean {
    return (
      this.partialFrames < MAX_PARTIAL_FRAMES &&
      this.partialBytes + bodyBytes <= this.sink.maxPartialBytes
    );
  }

  private maySkipQueue(frame: CallFrame, lane: Lane | undefined): boolean {
    if (lane && (lane.head || (lane.credit <= 0 && costOf(frame) > 0))) return false;
    return !takesTurns(frame) || (this.isLinkFree && frame.payload!.length <= TURN_BYTES);
  }

  private needsFragments({ payload }: CallFrame): boolean {
    return payload !== undefined && payload.length > TURN_BYTES && this.sink.maxPartialBytes > 0;
  }

  private laneOf(id: number): Lane {
    let lane = this.lanes.get(id);
    if (!lane) {
      lane = new Lane(id, Infinity);
      this.lanes.set(id, lane);
    }
    return lane;
  }

  /**
   * Takes a lane's bytes out of the totals before its queue changes (-1), or adds them afterwards
   * (1).
   */
  private count(lane: Lane, sign: 1 | -1): void {
    this.queuedBytes += sign * lane.queuedBytes;
    if (lane.isPulled) this.pulledBytes += sign * lane.queuedBytes;
  }

  private enqueue(lane: Lane, frame: CallFrame): void {
    this.count(lane, -1);
    lane.push(frame);
    this.count(lane, 1);
    this.schedule(lane);
  }

  /** Puts a lane where its state belongs: in the rotation, paused, or out of the table. */
  private schedule(lane: Lane): void {
    this.setPaused(lane, lane.isOutOfCredit ? lane.queuedBytes : 0);
    // If an interceptor ends a paused stream, its source waits for credit that will never come.
    const isSpent = !lane.isOpen && lane.isOutOfCredit;
    if (!lane.head && (isSpent || !lane.onReady)) {
      if (!lane.isOpen) this.drop(lane.id);
    } else if (!lane.isOutOfCredit && !this.unstarted.has(lane)) {
      const isBulk = isOnBulk(lane);
      if (isBulk) this.bulk.add(lane);
      if (!isBulk || firstOf(this.bulk) === lane) this.rotation.add(lane);
      else this.rotation.delete(lane);
    }
  }

  private leaveBulk(lane: Lane): void {
    if (!this.bulk.delete(lane)) return;
    const next = firstOf(this.bulk);
    if (next) this.schedule(next);
  }

  private takeTurn(lane: Lane): void {
    this.turns++;
    for (let left = TURN_BYTES; left > 0 && lane.head && !lane.isOutOfCredit;) {
      const frame = lane.head;
      if (lane.isPartlySent || this.needsFragments(frame)) {
        if (!lane.isPartlySent && !this.canStart(bodyBytesOf(frame))) {
          this.unstarted.add(lane);
          return;
        }
        left -= this.writeFragment(lane, TURN_BYTES);
      } else {
        this.count(lane, -1);
        this.sink.write(lane.takeFrame(), true);
        this.count(lane, 1);
        left -= Math.max(bodyBytesOf(frame), costOf(frame));
      }
      if (lane.head === frame) continue;
      this.leaveBulk(lane);
      if (isOnBulk(lane)) break;
    }
    const { onReady } = lane;
    if (onReady && !lane.head && !lane.isOutOfCredit) {
      lane.onReady = undefined;
      onReady();
    }
    this.schedule(lane);
  }

  private writeFragment(lane: Lane, maxBytes: number): number {
    const isFirst = !lane.isPartlySent;
    this.count(lane, -1);
    const fragment = lane.takeFragment(maxBytes);
    this.count(lane, 1);
    if (isFirst) {
      this.partialFrames++;
      this.partialBytes += fragment.wholeBytes;
    }
    this.sink.write(fragment, true);
    if (!lane.isPartlySent) this.endPartial(fragment.wholeBytes);
    return fragment.payload.length;
  }

  private endPartial(bodyBytes: number): void {
    this.partialFrames--;
    this.partialBytes -= bodyBytes;
    for (const lane of this.unstarted) this.rotation.add(lane);
    this.unstarted.clear();
  }

  private setPaused(lane: Lane, bytes: number): void {
    if (bytes === 0 && this.paused.size === 0) return;
    this.pausedBytes += bytes - (this.paused.get(lane) ?? 0);
    if (bytes === 0) this.paused.delete(lane);
    else this.paused.set(lane, bytes);
  }
}

function firstOf(lanes: ReadonlySet<Lane>): Lane | undefined {
  return lanes.values().next().value;
}

function isLarge({ payload }: CallFrame): boolean {
  return payload !== undefined && payload.length >= LARGE_PAYLOAD_BYTES;
}

function isLast(frame: CallFrame): boolean {
  return frame.type === FrameType.Error || ('end' in frame && frame.end);
}

/** Whether it is a request or an answer, and not a value in the middle of a stream. */
function isMessage(frame: CallFrame): boolean {
  return isLast(frame) || costOf(frame) === 0;
}

function isOnBulk({ head }: Lane): boolean {
  return head !== undefined && isLarge(head) && isMessage(head);
}

function takesTurns(frame: CallFrame): boolean {
  return isLarge(frame) || !isMessage(frame);
}

/** A payload can be a view of a much larger buffer, all of which it would keep alive while it waits. */
function compact(frame: CallFrame): CallFrame {
  const { payload } = frame;
  if (!payload || payload.buffer.byteLength <= payload.length * 1.125 + Buffer.poolSize)
    return frame;
  return { ...frame, payload: Buffer.from(payload) };
}
