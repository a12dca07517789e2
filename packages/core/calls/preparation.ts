import { type Failure, LinkedList, notRun } from '../../protocol/index.js';
import { type Alarm, now } from '../alarm-clock.js';

export interface PreparedCall {
  readonly kind: 'request' | 'event';
  readonly timeoutMs: number;
  /** The call can be sent now. `spentMs` of its time has gone. */
  onPrepared(spentMs: number): void;
  onFailure(failure: Failure): void;
}

/** The parts of a `ClientChannel` that a preparation needs. */
export interface PreparationHost {
  readonly clock: { set(alarm: Alarm, at: number): void; clear(alarm: Alarm): void };
  readonly preparations: Preparations;
  admit(bytes: number): Failure | undefined;
  release(bytes: number): void;
}

/**
 * Holds a call while an async dispatch hook or `headers` function is at work, as when it fetches a
 * token. The wait counts against the call's timeout. An event is also held, though its own headers
 * are ready, while an earlier event's are not.
 */
export class Preparation implements Alarm {
  alarmAt = Infinity;
  alarmIndex = -1;
  /** Set once the call waits only for its turn. */
  isReady = false;
  /** Its neighbours in the line of events. Both belong to `Preparations`. */
  previous: Preparation | undefined;
  next: Preparation | undefined;
  private readonly startedAt: number;

  /** `bytes` is what the call holds meanwhile, which counts against the client's limit. `spentMs` of its time has gone already. */
  constructor(
    private readonly host: PreparationHost,
    readonly call: PreparedCall,
    private readonly bytes: number,
    spentMs: number,
  ) {
    this.startedAt = now() - spentMs;
  }

  /** `work` resolves to a failure, or to nothing when the call is ready. It never rejects. */
  start(work: Promise<Failure | undefined> | undefined): void {
    const { host, call } = this;
    const refusal = host.admit(this.bytes);
    if (refusal) return call.onFailure(refusal);
    this.isReady = work === undefined;
    host.clock.set(this, this.startedAt + call.timeoutMs);
    host.preparations.add(this);
    void work?.then((failure) => {
      if (failure) return this.abort(failure);
      this.isReady = true;
      if (call.kind === 'event') host.preparations.advance();
      else this.send();
    });
  }

  abort(failure: Failure): void {
    if (!this.end()) return;
    this.call.onFailure(failure);
    this.host.preparations.advance();
  }

  send(): void {
    const spentMs = now() - this.startedAt;
    if (spentMs >= this.call.timeoutMs) this.onAlarm();
    else if (this.end()) this.call.onPrepared(spentMs);
  }

  onAlarm(): void {
    const whose = this.isReady ? "An earlier event's headers, or its own," : 'Its headers';
    this.abort(
      notRun(
        'DEADLINE_EXCEEDED',
        `${whose} were not ready within ${Math.round(this.call.timeoutMs)} ms (timeoutMs). Check the "headers" function and the dispatch hook.`,
      ),
    );
  }

  private end(): boolean {
    const { host } = this;
    if (!host.preparations.delete(this)) return false;
    host.clock.clear(this);
    host.release(this.bytes);
    return true;
  }
}

/** One client's preparations. Its events leave in the order in which they were emitted. */
export class Preparations {
  readonly all = new Set<Preparation>();
  private readonly events = new LinkedList<Preparation>();
  private isAdvancing = false;

  get hasEvents(): boolean {
    return this.events.first !== undefined;
  }

  add(preparation: Preparation): void {
    this.all.add(preparation);
    if (preparation.call.kind === 'event') this.events.add(preparation);
  }

  /** Returns false if it had already ended. */
  delete(preparation: Preparation): boolean {
    if (!this.all.delete(preparation)) return false;
    if (preparation.call.kind === 'event') this.events.remove(preparation);
    return true;
  }

  /**
   * Sends the events at the front of the line that are ready. One may fail at once, which calls
   * this again.
   */
  advance(): void {
    if (this.isAdvancing) return;
    this.isAdvancing = true;
    while (this.events.first?.isReady) this.events.first.send();
    this.isAdvancing = false;
  }
}
