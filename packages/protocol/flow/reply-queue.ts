import { type Failure, hasRun, ProtocolError } from '../failure.js';
import { errorFrame } from '../frames/frame.js';
import type { AnswerFrame } from '../frames/stored-answer.js';
import { backlogLimitFor, type StreamTally } from './flow-limits.js';
import type { FrameScheduler } from './frame-scheduler.js';
import type { Lane } from './lane.js';

const CHECK_MS = 500;
/** Counted in checks, not by the clock, so that a stall of this process is not blamed on the caller. */
const CHECKS_TO_STALL = 2;
const HEARTBEATS_TO_CLOSE = 3;

const NOT_READ: Failure = hasRun(
  'RESOURCE_EXHAUSTED',
  'The caller stopped reading, and the provider could not keep any more of its replies.',
);

export interface ReplyQueueHost {
  /** What has been written to the socket, and not yet taken. */
  readonly backlogBytes: number;
  /** Counts the times that the caller has taken some of that. */
  readonly drains: number;
  /**
   * Whether the `ReadBudget` has paused the socket. The caller's pongs then go unread, so a lack of
   * progress is not its fault.
   */
  readonly isHeldBack?: boolean;
  /** A call's replies have been dropped, and its caller told. */
  onShed(id: number): void;
  destroy(error: Error): void;
}

/**
 * The replies that one caller has yet to take. As long as it reads, however slowly, they are all
 * kept.
 *
 * Say a caller asks for 300 MiB of replies and stops reading. After about a second, its newest
 * calls fail with `RESOURCE_EXHAUSTED`, until the rest fit in `limitBytes`. If the link takes
 * nothing at all for three heartbeat intervals, it is closed.
 */
export class ReplyQueue {
  readonly limitBytes: number;
  private timer: NodeJS.Timeout | undefined;
  private progressSeen = 0;
  private idleChecks = 0;
  /** For the lanes that are out of credit: their turns when last seen, and the checks since. */
  private paused = new Map<Lane, { turns: number; checks: number }>();

  constructor(
    private readonly scheduler: FrameScheduler,
    private readonly settings: { readonly maxMessageBytes: number; readonly heartbeatMs: number },
    private readonly host: ReplyQueueHost,
  ) {
    this.limitBytes = backlogLimitFor(settings.maxMessageBytes);
  }

  /** What is waiting for the link. Streams that their caller has paused are not counted. */
  get sendableBytes(): number {
    return this.scheduler.sendableBytes;
  }

  queuedBytesOf(id: number): number {
    return this.scheduler.lanes.get(id)?.queuedBytes ?? 0;
  }

  /**
   * Returns true if the payload has been written or copied, so that its memory may be reused. A
   * stream gives the `tally` in which its values count while they wait.
   */
  send(frame: AnswerFrame, tally?: StreamTally): boolean {
    const isFree = this.scheduler.send(frame, tally);
    if (this.scheduler.queuedBytes > 0 && !this.timer) {
      this.progressSeen = this.progress;
      this.timer = setInterval(() => this.check(), CHECK_MS).unref();
    }
    return isFree;
  }

  /** Ends a call with an error, in place of whatever of it is still queued. */
  abort(id: number, failure: Failure): void {
    this.scheduler.drop(id);
    this.send(errorFrame(id, failure));
    this.scheduler.pump();
  }

  /** Undefined if a call's next value could be sent now. Otherwise it resolves when that is so. */
  whenReady(id: number): Promise<void> | undefined {
    return this.scheduler.whenReady(id);
  }

  /**
   * Rises for as long as the caller reads. Turns alone would not show that: small replies skip the scheduler
   * and can fill a slow link, and a stock client's large reply is written in a single turn.
   */
  private get progress(): number {
    return this.scheduler.turns + this.host.drains;
  }

  private check(): void {
    const { scheduler } = this;
    const isStuck =
      scheduler.sendableBytes > 0 && this.progress === this.progressSeen && !this.host.isHeldBack;
    this.idleChecks = isStuck ? this.idleChecks + 1 : 0;
    this.progressSeen = this.progress;
    const stuckMs = this.idleChecks * CHECK_MS;
    if (scheduler.queuedBytes === 0) {
      clearInterval(this.timer);
      this.timer = undefined;
      this.paused.clear();
    } else if (
      this.idleChecks >= CHECKS_TO_STALL &&
      stuckMs >= HEARTBEATS_TO_CLOSE * this.settings.heartbeatMs
    ) {
      this.host.destroy(
        new ProtocolError(
          `it was silent, or took none of its replies, for ${stuckMs} ms (three times heartbeatMs)`,
        ),
      );
    } else {
      this.shed();
    }
  }

  private shed(): void {
    const { scheduler, paused: before } = this;
    this.paused = new Map();
    for (const lane of [...scheduler.lanes.values()].reverse()) {
      if (!lane.head) continue;
      let checks = this.idleChecks;
      if (lane.isOutOfCredit) {
        const seen = before.get(lane);
        checks = seen?.turns === lane.turns ? seen.checks + 1 : 0;
        this.paused.set(lane, { turns: lane.turns, checks });
      }
      if (
        checks < CHECKS_TO_STALL ||
        scheduler.queuedBytes + this.host.backlogBytes <= this.limitBytes
      )
        continue;
      this.abort(lane.id, NOT_READ);
      this.host.onShed(lane.id);
    }
  }
}
