import Denque from 'denque';

/** About this much work is started in one turn of the event loop. */
const TURN_MS = 10;
/** Limits a turn's length when calls suddenly cost much more than their estimates say. */
const MAX_CALLS_PER_TURN = 512;

/** One kind of work, such as a pattern's calls. */
export class Workload {
  /** What starting one call is expected to cost. It belongs to the `Pacer`. */
  costMs = 1;
  /** The last turn that it took part in. */
  turn = -1;
}

/**
 * Starts calls in the order that they came, and only about `TURN_MS` of them in each turn of the
 * event loop, so that sockets are still read in time.
 *
 * Say 1,000 calls arrive that each take 2 ms of CPU. Started at once, they would block the process
 * for 2 s, and later requests and pings would wait in the kernel, where their age cannot be seen.
 * Paced, about five start in each turn, and the rest wait here.
 *
 * Most of a call's work comes after its start has returned, in promise callbacks. So its cost
 * cannot be timed directly, and is estimated from how long whole turns take.
 */
export class Pacer {
  /** `start` returns false if the call was no longer wanted, and so cost nothing. */
  private readonly queue = new Denque<{ workload: Workload; start: () => boolean }>();
  private readonly started: Workload[] = [];
  private turn = 0;
  private calls = 0;
  private plannedMs = 0;
  private startedAt = 0;
  private lastTurnMs = 0;
  /** How many calls a turn may start, whatever they seem to cost. */
  private leastCalls = 1;

  constructor(
    private readonly clock: () => number,
    private readonly atNextTurn: (step: () => void) => unknown,
  ) {}

  /** Returns false if the call must go through `wait`. */
  tryStart(workload: Workload): boolean {
    if (this.queue.length > 0 || !this.hasRoomFor(workload)) return false;
    this.charge(workload);
    return true;
  }

  wait(workload: Workload, start: () => boolean): void {
    this.queue.push({ workload, start });
  }

  private hasRoomFor({ costMs }: Workload): boolean {
    return (
      this.calls < this.leastCalls ||
      (this.plannedMs + costMs <= TURN_MS && this.calls < MAX_CALLS_PER_TURN)
    );
  }

  private charge(workload: Workload, startedAt?: number): void {
    this.calls++;
    if (this.calls === 1) {
      this.startedAt = startedAt ?? this.clock();
      this.atNextTurn(() => this.endTurn());
    }
    if (workload.turn !== this.turn) this.started.push(workload);
    workload.turn = this.turn;
    this.plannedMs += workload.costMs;
  }

  /**
   * Keeps other work, such as a slow timer, from being blamed on the calls. After a long turn, the
   * next may start half as many calls, whatever their estimates say. If it takes as long all the
   * same, the calls are not the cause, and holding them back gains nothing, so their number is
   * doubled.
   */
  private discountOtherWork(turnMs: number): void {
    const isAsLong = Math.abs(turnMs - this.lastTurnMs) < turnMs / 4;
    if (turnMs < 2 * TURN_MS) this.leastCalls = Math.ceil(this.leastCalls / 2);
    else
      this.leastCalls = isAsLong
        ? Math.min(2 * this.calls, MAX_CALLS_PER_TURN)
        : Math.ceil(this.calls / 2);
    this.lastTurnMs = turnMs;
  }

  private endTurn(): void {
    const time = this.clock();
    const turnMs = time - this.startedAt;
    this.discountOtherWork(turnMs);
    const error = Math.max(turnMs / this.plannedMs, 0.25);
    for (const workload of this.started.splice(0))
      workload.costMs = Math.min(workload.costMs * error, TURN_MS);
    this.turn++;
    this.calls = 0;
    this.plannedMs = 0;
    while (this.queue.length > 0 && this.hasRoomFor(this.queue.peekFront()!.workload)) {
      const { workload, start } = this.queue.shift()!;
      if (start()) this.charge(workload, time);
    }
  }
}
