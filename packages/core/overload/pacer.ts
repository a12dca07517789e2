import Denque from 'denque';

/** About this much work is started in one turn of the event loop. */
const TURN_MS = 10;
/** Limits a turn's length when calls suddenly cost much more than their estimates say. */
const MAX_CALLS_PER_TURN = 512;
/** A turn counts for no more than this towards later ones, since it may have held a garbage collection. */
const MAX_CHARGE_MS = 5 * TURN_MS;

/** Calls that cost about the same, such as a pattern's. Its field belongs to the `Pacer`. */
export class Workload {
  /** What starting one call is expected to cost. */
  costMs = 1;
}

/** Calls that start in the order in which they came. Its fields belong to the `Pacer`. */
export class PacerLane {
  /** `start` returns false if the call was no longer wanted, and so cost nothing. */
  readonly calls = new Denque<{ workload: Workload; start: () => boolean }>();
  /** The processor's time that it has had while lanes were waiting. */
  usedMs = 0;
}

/**
 * Starts only about `TURN_MS` of calls in each turn of the event loop, so that sockets are still read
 * in time.
 *
 * Say 1,000 calls arrive that each take 2 ms of CPU. Started at once, they would block the process
 * for 2 s, and later requests and pings would wait in the kernel, where their age cannot be seen.
 * Paced, about five start in each turn, and the rest wait here.
 *
 * They wait in lanes, and each turn goes first to the lane that has had the least time, as in fair
 * queueing. So a cheap lookup that comes after those 1,000 calls starts in the next turn.
 *
 * Most of a call's work comes after its start has returned, in promise callbacks. So its cost
 * cannot be timed directly, and is estimated from how long whole turns take.
 */
export class Pacer {
  private readonly waiting = new Set<PacerLane>();
  /** The `usedMs` of the last lane to go first. A lane that has been idle starts from here, with no credit. */
  private fairMs = 0;
  /** How much a turn may start, by the estimates. */
  private budgetMs = TURN_MS;
  private lastTurnMs = 0;
  // The present turn.
  private readonly started = new Set<Workload>();
  private readonly plannedByLane = new Map<PacerLane, number>();
  private calls = 0;
  private plannedMs = 0;
  private startedAt = 0;

  constructor(
    private readonly clock: () => number,
    private readonly atNextTurn: (step: () => void) => unknown,
  ) {}

  /** Returns false if the call must go through `wait`. */
  tryStart(workload: Workload): boolean {
    if (this.waiting.size > 0 || !this.hasRoomFor(workload)) return false;
    this.plan(workload);
    return true;
  }

  wait(lane: PacerLane, workload: Workload, start: () => boolean): void {
    lane.calls.push({ workload, start });
    lane.usedMs = Math.max(lane.usedMs, this.fairMs);
    this.waiting.add(lane);
  }

  private hasRoomFor({ costMs }: Workload): boolean {
    if (this.calls === 0) return true;
    return this.plannedMs + costMs <= this.budgetMs && this.calls < MAX_CALLS_PER_TURN;
  }

  private plan(workload: Workload, startedAt?: number): void {
    this.calls++;
    if (this.calls === 1) {
      this.startedAt = startedAt ?? this.clock();
      this.atNextTurn(() => this.endTurn());
    }
    this.started.add(workload);
    this.plannedMs += workload.costMs;
  }

  private endTurn(): void {
    const time = this.clock();
    const turnMs = time - this.startedAt;
    const error = Math.max(turnMs / this.plannedMs, 0.25);
    for (const workload of this.started) workload.costMs *= error;
    for (const [lane, plannedMs] of this.plannedByLane)
      lane.usedMs += Math.min(plannedMs * error, MAX_CHARGE_MS);
    this.budgetMs = Math.max(this.budgetAfter(turnMs), TURN_MS);
    this.lastTurnMs = turnMs;

    this.started.clear();
    this.plannedByLane.clear();
    this.calls = 0;
    this.plannedMs = 0;
    if (this.waiting.size > 0) this.startWaiting(time);
  }

  /**
   * Keeps other work, such as a slow timer, from being blamed on the calls. After a long turn, the
   * next may start half as much. If it takes as long all the same, the calls are not the cause, and
   * holding them back gains nothing, so it may start twice as much.
   */
  private budgetAfter(turnMs: number): number {
    if (turnMs < 2 * TURN_MS) return this.budgetMs / 2;
    const isAsLong = Math.abs(turnMs - this.lastTurnMs) < turnMs / 4;
    return isAsLong ? 2 * turnMs : Math.min(turnMs / 2, MAX_CHARGE_MS);
  }

  private startWaiting(time: number): void {
    const lanes = [...this.waiting].sort((one, other) => usedAfterNext(one) - usedAfterNext(other));
    this.fairMs = Math.max(this.fairMs, lanes[0].usedMs);
    for (const lane of lanes) {
      this.startFrom(lane, time);
      if (lane.calls.length > 0) return;
      this.waiting.delete(lane);
    }
    // A call that was no longer wanted may, by ending, have let another come. No turn would end for that one.
    if (this.calls === 0 && this.waiting.size > 0) this.startWaiting(time);
  }

  private startFrom(lane: PacerLane, time: number): void {
    const { calls } = lane;
    const plannedBeforeMs = this.plannedMs;
    while (calls.length > 0 && this.hasRoomFor(calls.peekFront()!.workload)) {
      const { workload, start } = calls.shift()!;
      if (start()) this.plan(workload, time);
    }
    this.plannedByLane.set(lane, this.plannedMs - plannedBeforeMs);
  }
}

/** Counting the next call puts a cheap one ahead of ten heavy lanes that have had as much time as its own. */
function usedAfterNext({ calls, usedMs }: PacerLane): number {
  return usedMs + Math.min(calls.peekFront()!.workload.costMs, MAX_CHARGE_MS);
}
