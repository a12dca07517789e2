import { type Linked, LinkedList } from '../../protocol/index.js';

// The shares below are of a call's slack: its timeout, less the best latency.
/** A delay below this share is no queue. */
const QUEUE_SHARE = 0.25;
/** The share that a queue may use up. It shrinks towards the least while calls still miss their deadlines. */
const LIMIT_SHARE = { most: 0.75, least: 0.2, afterMiss: 0.98, afterSuccess: 0.0005 };
/** A queue must stand for this long. One that a pause has left is gone by then. */
const GRACE_MS = 50;
/** The pace of answers is measured over windows of this much busy time, and the latest few are kept. */
const WINDOW_MS = 100;
const WINDOWS = 5;
const BEST_AGEING_MS = 3000;
/** While calls are being refused, the queue is emptied after this long, and then ever more seldom. */
const DRAIN_AFTER_MS = { first: 2000, most: 30_000 };
/** An overload is over after this long, and one timeout, with no refusal. */
const CALM_MS = 3000;
/** Above this share of the latest calls, missed deadlines are proof of a queue. */
const MISS_RATE = 0.2;
/** How long a call with no deadline counts, once later calls have overtaken it. */
const UNLIMITED_MS = 30_000;

/** A call that has not yet given its first reply. It counts until its work ends, even if its caller has gone. */
export interface Ticket extends Linked<Ticket> {
  readonly admittedAt: number;
  /** `Infinity` for none. */
  readonly timeoutMs: number;
  /** The first call after the queue was emptied. Its latency is the handler's own. */
  readonly isProbe: boolean;
  isCounted: boolean;
}

/**
 * Decides, for one pattern, whether a new call would miss its deadline behind those that are waiting.
 *
 * Slowness alone proves nothing, so it asks two things. Is there a standing queue? As in CoDel, there
 * is if even the quickest recent call was held up. And is it too long? By Little's law, it takes the
 * number of waiting calls times the pace at which they are being answered. Once both hold, it keeps the
 * queue short, until the overload is over. As BBR does, it then empties the queue now and
 * again, to learn whether the handler itself has become slower.
 */
export class LoadShedder {
  private readonly waiting = new LinkedList<Ticket>();
  private size = 0;
  private bestMs = Infinity;
  private bestAt = 0;
  private limitShare = LIMIT_SHARE.most;
  private missRate = 0;
  private admittedAt = 0;
  /** When a call last ended, or the first came after an idle time. */
  private progressAt = 0;
  private window = { busyMs: 0, calls: 0, quickestMs: Infinity };
  private lastQuickestMs = Infinity;
  /** The time from one answer to the next, in each of the latest windows. */
  private readonly paces: number[] = [];
  private paceMs = Infinity;
  private suspectedSince = Infinity;
  private refusedAt = -Infinity;
  private drainAt = Infinity;
  private drainAfterMs = DRAIN_AFTER_MS.first;

  refuses(time: number, givenMs: number): boolean {
    if (this.size === 0) return false;
    const timeoutMs = this.measureFor(givenMs);
    if (!this.isShedding(time, timeoutMs)) {
      if (!this.isOverloaded(time, timeoutMs)) {
        this.suspectedSince = Infinity;
        return false;
      }
      this.suspectedSince = Math.min(this.suspectedSince, time);
      if (time - this.suspectedSince < GRACE_MS) return false;
      this.suspectedSince = Infinity;
      this.drainAfterMs = DRAIN_AFTER_MS.first;
      this.drainAt = time + this.drainAfterMs;
    }
    const isDraining =
      time >= this.drainAt && time < Math.min(this.drainAt, this.refusedAt) + timeoutMs;
    const fits = (this.size + 1) * this.pace <= this.allowedMs(timeoutMs, this.limitShare);
    if (fits && !(isDraining && this.hasQueue(time, timeoutMs))) return false;
    // A clump of calls that nothing holds up may be refused, but does not prolong the overload.
    if (this.hasQueue(time, timeoutMs, QUEUE_SHARE / 2)) this.refusedAt = time;
    // One call in each timeout goes through, in case the waiting ones are stuck for good.
    return time - this.admittedAt < timeoutMs;
  }

  admit(time: number, givenMs: number): Ticket {
    const timeoutMs = this.measureFor(givenMs);
    const isDue = time >= this.drainAt && this.isShedding(time, timeoutMs);
    const isProbe = isDue && this.size === 0;
    if (isProbe || (isDue && time >= this.drainAt + timeoutMs)) {
      this.drainAfterMs = Math.min(2 * this.drainAfterMs, DRAIN_AFTER_MS.most);
      this.drainAt = time + this.drainAfterMs;
    }
    const ticket = {
      admittedAt: time,
      timeoutMs,
      isProbe,
      isCounted: true,
      previous: undefined,
      next: undefined,
    };
    if (this.size === 0) {
      this.progressAt = time;
      this.suspectedSince = Infinity;
    }
    this.size++;
    this.admittedAt = time;
    this.waiting.add(ticket);
    return ticket;
  }

  /** The call's work has ended, or given its first value. A failure can be quick for any reason, so it sets no best. */
  finish(ticket: Ticket, time: number, hasSucceeded: boolean): void {
    if (!this.withdraw(ticket)) return;
    const latencyMs = time - ticket.admittedAt;
    const hasMissed = latencyMs >= ticket.timeoutMs;
    this.missRate += (Number(hasMissed) - this.missRate) / 10;
    if (hasMissed) {
      this.limitShare = Math.max(this.limitShare * LIMIT_SHARE.afterMiss, LIMIT_SHARE.least);
    } else {
      this.limitShare = Math.min(this.limitShare + LIMIT_SHARE.afterSuccess, LIMIT_SHARE.most);
    }
    if (hasSucceeded) this.noteLatency(latencyMs, time, ticket);
    this.notePace(time);
    // An old call that this one has overtaken is stuck, and is not in the queue.
    for (
      let old = this.waiting.first;
      old && old.admittedAt < ticket.admittedAt;
      old = this.waiting.first
    ) {
      if (time - old.admittedAt < 2 * (old.timeoutMs === Infinity ? UNLIMITED_MS : old.timeoutMs))
        break;
      this.withdraw(old);
    }
  }

  /** Forgets a call, as one that never started. Returns false if that has been done. */
  withdraw(ticket: Ticket): boolean {
    if (!ticket.isCounted) return false;
    ticket.isCounted = false;
    this.waiting.remove(ticket);
    this.size--;
    return true;
  }

  /** A call that would miss its deadline with no queue is no sign of one, so it is given a deadline that is. */
  private measureFor(timeoutMs: number): number {
    return timeoutMs > this.bestMs || this.bestMs === Infinity ? timeoutMs : 2 * this.bestMs;
  }

  private allowedMs(timeoutMs: number, share: number): number {
    return this.bestMs + share * Math.max(timeoutMs - this.bestMs, 0);
  }

  private isShedding(time: number, timeoutMs: number): boolean {
    return time - this.refusedAt <= timeoutMs + CALM_MS;
  }

  private get pace(): number {
    return this.paces.length > 0 ? this.paceMs : this.window.busyMs / this.window.calls;
  }

  /** Never before the first success, until which nothing is known of the handler. */
  private hasQueue(time: number, timeoutMs: number, share = QUEUE_SHARE): boolean {
    const oldest = this.waiting.first;
    return oldest !== undefined && time - oldest.admittedAt > this.allowedMs(timeoutMs, share);
  }

  private isOverloaded(time: number, timeoutMs: number): boolean {
    if (!this.hasQueue(time, timeoutMs)) return false;
    // Quick calls among slow ones, such as hits in a cache, hide a queue until deadlines are missed.
    if (this.missRate > MISS_RATE) return true;
    const { window } = this;
    const oldest = this.waiting.first!;
    const isOverdue = time - oldest.admittedAt > oldest.timeoutMs;
    const limitMs = this.allowedMs(timeoutMs, QUEUE_SHARE / 2);
    const quickestMs = Math.min(window.quickestMs, this.lastQuickestMs);
    const isHeldUp = quickestMs > limitMs && quickestMs !== Infinity;
    if (isHeldUp && isOverdue) return true;
    // Until a deadline has passed, a time with no answers may be a handler that has become slower.
    const isSilent = time - this.progressAt > Math.max(limitMs, 3 * this.pace);
    if (isSilent && !isOverdue) return false;
    // Calls that arrive at random come in clumps, which are no queue.
    const size = this.size - 3 * Math.sqrt(this.size);
    const paceMs = window.calls > 2 ? Math.min(this.pace, window.busyMs / window.calls) : this.pace;
    return (isHeldUp || isSilent) && size * paceMs > timeoutMs;
  }

  private noteLatency(latencyMs: number, time: number, { isProbe, timeoutMs }: Ticket): void {
    this.window.quickestMs = Math.min(this.window.quickestMs, latencyMs);
    const isSure = isProbe || latencyMs <= this.bestMs;
    if (!isSure && this.isShedding(time, timeoutMs)) return;
    // With no queue it was no quicker, so there has been no overload.
    if (isProbe && latencyMs > this.allowedMs(timeoutMs, 2 * QUEUE_SHARE))
      this.refusedAt = -Infinity;
    // A handler that has become slower is believed by degrees.
    this.bestMs = isSure
      ? latencyMs
      : this.bestMs +
        Math.min((time - this.bestAt) / BEST_AGEING_MS, 0.5) * (latencyMs - this.bestMs);
    this.bestAt = time;
  }

  private notePace(time: number): void {
    const { window, paces } = this;
    window.busyMs += time - this.progressAt;
    window.calls++;
    this.progressAt = time;
    if (window.busyMs < WINDOW_MS) return;
    const latest = window.busyMs / window.calls;
    if (paces.push(latest) > WINDOWS) paces.shift();
    // The median forgets a pause, and the latest window shows at once that the handler can go faster.
    this.paceMs = Math.min(
      paces.toSorted((one, other) => one - other)[(paces.length - 1) >> 1],
      latest,
    );
    this.lastQuickestMs = window.quickestMs;
    this.window = { busyMs: 0, calls: 0, quickestMs: Infinity };
  }
}
