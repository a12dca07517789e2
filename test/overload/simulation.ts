import { Heap } from './heap.js';
import { Resource } from './resource.js';
import type { Call, Scenario } from './scenario.js';

/** `LoadShedder`'s methods. The class is passed in, so that it can come from the source or from the build. */
export interface Shedder {
  refuses(time: number, flow: object, timeoutMs: number): boolean;
  admit(time: number, flow: object, timeoutMs: number): object;
  finish(ticket: any, time: number, hasSucceeded: boolean): void;
  withdraw(ticket: any, time: number): void;
}

export type ShedderClass = new () => Shedder;

/** How long a call takes that needs no resource. */
const QUICK_MS = 1;
/** A caller's pause after every provider has refused it. It doubles each time. */
const PAUSE_MS = { first: 25, most: 1000 };

/** One call, over all of its attempts. */
interface Caller {
  readonly call: Call;
  readonly index: number;
  /** Ends the attempt that has joined the first one. */
  onFirstEnd?: (time: number) => void;
}

/** Runs a scenario on a virtual clock, with a shedder on each provider, used as the server uses it. */
export class Simulation {
  private readonly shedders: Shedder[];
  /** For each pattern, what stands for its calls with no key, and for those with one. */
  private readonly flows: [object, object][];
  private readonly resourcesByGroup: Resource[][];
  private readonly noResource = new Resource('unlimited', Infinity);
  private readonly timers = new Heap<{ due: number; run(time: number): void }>();
  private readonly answeredAt: Float64Array;

  constructor(
    private readonly scenario: Scenario,
    Shedder: ShedderClass,
  ) {
    this.shedders = Array.from({ length: scenario.providers }, () => new Shedder());
    this.flows = Array.from({ length: scenario.patterns }, () => [{}, {}]);
    this.resourcesByGroup = scenario.groups.map(({ kind, slots, copies }) =>
      Array.from({ length: copies }, () => new Resource(kind, slots)),
    );
    this.answeredAt = new Float64Array(scenario.calls.length).fill(Infinity);
  }

  /** Gives the time of each call's answer, or `Infinity` if it was refused or late. */
  run(): Float64Array {
    const { calls, groups, warmAt, troubleAt, healAt, endAt, longMs } = this.scenario;
    const { timers } = this;
    if (warmAt > 0) this.setSpeedAt(0, 0);
    this.setSpeedAt(Math.max(warmAt, troubleAt), groups[0].speed);
    if (healAt < endAt) this.setSpeedAt(healAt, 1);
    const resources = [...this.resourcesByGroup.flat(), this.noResource];
    for (let index = 0; ;) {
      let first = resources[0];
      for (const resource of resources) if (resource.nextAt < first.nextAt) first = resource;
      const arrivalAt = index < calls.length ? calls[index].at : Infinity;
      const time = Math.min(timers.firstDue, first.nextAt, arrivalAt);
      if (time > endAt + longMs) return this.answeredAt;
      if (time === timers.firstDue) timers.takeFirst().run(time);
      else if (time === first.nextAt) first.endNext();
      else this.send({ call: calls[index], index: index++ }, time, PAUSE_MS.first);
    }
  }

  private setSpeedAt(due: number, speed: number): void {
    const run = () => this.resourcesByGroup[0].forEach((each) => each.setSpeed(due, speed));
    this.timers.add({ due, run });
  }

  private send(caller: Caller, time: number, pauseMs: number): void {
    const { call } = caller;
    const leftMs = timeLeft(call, time);
    const provider = this.offer(caller, time, call.provider);
    if (provider !== undefined) {
      if (call.resend)
        this.timers.add({ due: time + leftMs / 2, run: (at) => this.resend(caller, at, provider) });
    } else if (this.scenario.family.hasPersistentCallers && pauseMs < leftMs) {
      const nextPauseMs = Math.min(2 * pauseMs, PAUSE_MS.most);
      this.timers.add({ due: time + pauseMs, run: (at) => this.send(caller, at, nextPauseMs) });
    }
  }

  private resend(caller: Caller, time: number, provider: number): void {
    const { call, index } = caller;
    if (this.answeredAt[index] < Infinity) return;
    if (call.resend === 'repeats') {
      this.offer(caller, time, provider + 1);
      return;
    }
    // A resend is never refused, since its record may hold the answer.
    const shedder = this.shedders[provider];
    const ticket = shedder.admit(time, this.flowOf(call), timeLeft(call, time));
    caller.onFirstEnd = (endedAt) => shedder.withdraw(ticket, endedAt);
  }

  /** Tries each provider once. Gives the one that took the call. */
  private offer(caller: Caller, time: number, firstProvider: number): number | undefined {
    const { call } = caller;
    const { shedders } = this;
    for (let tries = 0; tries < shedders.length; tries++) {
      const provider = (firstProvider + tries) % shedders.length;
      if (!shedders[provider].refuses(time, this.flowOf(call), timeLeft(call, time))) {
        this.start(caller, time, provider);
        return provider;
      }
      // A keyed call that is shed is still given its stored answer.
      if (call.isReplay) {
        this.answer(caller, time + QUICK_MS);
        return provider;
      }
    }
    return undefined;
  }

  private start(caller: Caller, time: number, provider: number): void {
    const { call } = caller;
    const shedder = this.shedders[provider];
    const ticket = shedder.admit(time, this.flowOf(call), timeLeft(call, time));
    const copies = this.resourcesByGroup[call.group];
    const resource = call.workMs === 0 ? this.noResource : copies[provider % copies.length];
    const deadlineAt = call.at + call.timeoutMs;
    const startBy = this.scenario.dropsStoppedCalls ? deadlineAt : Infinity;
    // The shedder ignores whichever end of a call comes second.
    if (this.scenario.family.stopsAtDeadline)
      this.timers.add({ due: deadlineAt, run: (at) => shedder.withdraw(ticket, at) });
    resource.add(time, call.workMs || QUICK_MS, startBy, (endedAt) => {
      // The server cannot tell a failure after the deadline from a handler that has stopped for it.
      const isStopped = call.fails && endedAt >= deadlineAt;
      if (call.isReplay || isStopped) shedder.withdraw(ticket, endedAt);
      else shedder.finish(ticket, endedAt, !call.fails);
      caller.onFirstEnd?.(endedAt);
      this.answer(caller, endedAt);
    });
  }

  private answer({ call, index }: Caller, time: number): void {
    if (timeLeft(call, time) > 0) this.answeredAt[index] = Math.min(this.answeredAt[index], time);
  }

  private flowOf({ pattern, isKeyed }: Call): object {
    return this.flows[pattern][Number(isKeyed)];
  }
}

function timeLeft(call: Call, time: number): number {
  return call.timeoutMs - (time - call.at);
}

export class NoShedder implements Shedder {
  refuses(): boolean {
    return false;
  }

  admit() {
    return this;
  }

  finish() {}

  withdraw() {}
}
