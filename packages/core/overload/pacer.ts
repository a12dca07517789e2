import Denque from 'denque';

/** About this much work is started in one turn of the event loop. */
const TURN_MS = 10;
/** Limits a turn's length when calls suddenly cost much more than their estimates say. */
const MAX_CALLS_PER_TURN = 512;
/** The most that a lane is charged for one turn, since a long one may have held a garbage collection. */
const MAX_CHARGE_MS = 5 * TURN_MS;
/** An estimate of 0 could never be corrected. */
const LEAST_COST_MS = 0.001;
/** One turn lowers an estimate to no less than this share, since its calls' work may be still to come. */
const LEAST_CORRECTION = 0.25;
/** A turn's calls are blamed for this share of it at least, in case the other work has ended unnoticed. */
const LEAST_BLAME = 0.25;
/** While calls wait, other work is timed after this many turns, over this many in which nothing is started. */
const TURNS_BETWEEN_PAUSES = 8;
const PAUSE_TURNS = 2;
/** Other work varies from turn to turn. So twice its timing is excused, and a new timing keeps most of the last. */
const OTHER_WORK_MARGIN = 2;
const OTHER_WORK_KEPT = 0.75;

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
 *
 * A turn also holds other work, such as an export that yields every 15 ms. Holding calls back would
 * not shorten that. So now and then nothing is started, to see how long a turn takes by itself. The
 * calls are not blamed for that time, and may have their share beside it.
 */
export class Pacer {
  private readonly waiting = new Set<PacerLane>();
  /** The `usedMs` of the last lane to go first. A lane that has been idle starts from here, with no credit. */
  private fairMs = 0;
  private otherWorkMs = 0;
  private turnsSincePause = Infinity;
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
    const budgetMs = Math.max(TURN_MS, OTHER_WORK_MARGIN * this.otherWorkMs);
    return this.plannedMs + costMs <= budgetMs && this.calls < MAX_CALLS_PER_TURN;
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
    this.learnFromTurn(time - this.startedAt);
    this.started.clear();
    this.plannedByLane.clear();
    this.calls = 0;
    this.plannedMs = 0;
    this.turnsSincePause++;
    if (this.waiting.size === 0) return;
    if (this.turnsSincePause < TURNS_BETWEEN_PAUSES) this.startWaiting(time);
    else this.pause(time, PAUSE_TURNS, Infinity);
  }

  private learnFromTurn(turnMs: number): void {
    if (this.showsEndOfOtherWork(turnMs)) this.otherWorkMs /= 2;
    const blamedMs = Math.max(turnMs - OTHER_WORK_MARGIN * this.otherWorkMs, LEAST_BLAME * turnMs);
    const correction = Math.max(blamedMs / this.plannedMs, LEAST_CORRECTION);
    for (const workload of this.started)
      workload.costMs = Math.max(workload.costMs * correction, LEAST_COST_MS);
    for (const [lane, plannedMs] of this.plannedByLane)
      lane.usedMs += Math.min(plannedMs * correction, MAX_CHARGE_MS);
  }

  private showsEndOfOtherWork(turnMs: number): boolean {
    return turnMs < this.otherWorkMs / 20;
  }

  /** The shortest turn counts, since the first may still hold the work of calls that were waiting for Redis. */
  private pause(startedAt: number, turnsLeft: number, shortestMs: number): void {
    if (turnsLeft === 0) {
      const keptMs = this.showsEndOfOtherWork(shortestMs) ? 0 : OTHER_WORK_KEPT * this.otherWorkMs;
      this.otherWorkMs = Math.max(shortestMs, keptMs);
      this.turnsSincePause = 0;
      return this.startWaiting(startedAt);
    }
    this.atNextTurn(() => {
      const time = this.clock();
      this.pause(time, turnsLeft - 1, Math.min(shortestMs, time - startedAt));
    });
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
