import type { MaybePromise } from '../../../core/index.js';
import type { Failure } from '../../../protocol/index.js';
import type { HandlerLimit, Waiter } from './handler-limit.js';

/** What a `Place` needs of its `ServerCall`. */
export interface PlaceOwner {
  readonly cancellation: Failure | undefined;
  beginTask(): void;
  endTask(): void;
  waitToStart<T>(wait: Promise<T>): Promise<T>;
  fail(failure: Failure): void;
}

/**
 * - `unused`: the call has not had a place yet.
 * - `queued`: it is in the line, but is busy with its key, and is not waiting for its turn yet.
 * - `waiting`: it is in the line. `turn` resolves when it is out of it, with or without a place.
 * - `held`: it has one.
 * - `released`: it has given one back, and must get another before its method starts again.
 * - `denied`: it has been ended with `failure`, so its method must never start.
 */
type State =
  | { readonly name: 'unused' | 'queued' | 'held' | 'released' }
  | { readonly name: 'waiting'; readonly turn: Promise<Failure | undefined>; wake(): void }
  | { readonly name: 'denied'; readonly failure: Failure };

/** One call's hold on one of the places that `@MaxConcurrentCalls` gives a handler. */
export class Place implements Waiter {
  previous: Waiter | undefined;
  next: Waiter | undefined;
  private state: State = { name: 'unused' };

  /** `mayWait` if the call cannot be refused, and so waits in line. */
  constructor(
    private readonly limit: HandlerLimit,
    private readonly call: PlaceOwner,
    readonly mayWait: boolean,
    private readonly onRefused: () => void,
  ) {}

  get isReleased(): boolean {
    return this.state.name === 'released';
  }

  /** Returns whether the call now has a place. It neither waits nor refuses. */
  tryTake(): boolean {
    if (this.state.name === 'held') return true;
    if (!this.mayAsk || !this.limit.tryTake()) return false;
    // A place is released when its call closes. If an interceptor's stray work asks for one after that,
    // the task has the call close once more.
    this.call.beginTask();
    this.state = { name: 'held' };
    this.call.endTask();
    return true;
  }

  /**
   * Takes a place or a position in the line, without waiting. `take` or `release` must follow. It returns false,
   * and does nothing, if the call has either already, or has been denied.
   */
  reserve(): boolean {
    if (!this.mayAsk) return false;
    if (this.tryTake()) return true;
    this.state = { name: 'queued' };
    this.limit.line.add(this);
    return true;
  }

  /** Gives undefined once the call has a place. Otherwise it ends the call, and gives the reason. */
  take(): MaybePromise<Failure | undefined> {
    if (this.tryTake()) return undefined;
    const { state, call } = this;
    if (state.name === 'denied') return state.failure;
    if (state.name === 'waiting') return state.turn;
    if (call.cancellation) return this.deny(call.cancellation);
    return this.mayWait ? this.joinLine() : this.refuse();
  }

  /** Ends the call as a full provider would. */
  refuse(): Failure {
    if (this.state.name === 'denied') return this.state.failure;
    this.onRefused();
    return this.deny(this.limit.refusal);
  }

  release(): void {
    const { name } = this.state;
    if (name !== 'held' && name !== 'queued') return;
    this.state = { name: 'released' };
    if (name === 'held') this.limit.release();
    else this.limit.line.remove(this);
  }

  /** Nobody wants the call any more. A place that it has stays with its work. */
  leaveLine(reason: Failure): void {
    const { state } = this;
    if (state.name !== 'waiting') return;
    this.limit.line.remove(this);
    this.state = { name: 'denied', failure: reason };
    state.wake();
  }

  onTurn(): void {
    const { state } = this;
    this.state = { name: 'held' };
    if (state.name === 'waiting') state.wake();
  }

  private get mayAsk(): boolean {
    return this.state.name === 'unused' || this.isReleased;
  }

  private joinLine(): Promise<Failure | undefined> {
    let wake!: () => void;
    const woken = new Promise<void>((resolve) => {
      wake = resolve;
    });
    const turn = this.waitFor(woken);
    if (this.state.name !== 'queued') this.limit.line.add(this);
    this.state = { name: 'waiting', turn, wake };
    return turn;
  }

  private async waitFor(woken: Promise<void>): Promise<Failure | undefined> {
    const { call } = this;
    // A pre-request hook that times out answers the event, which must go on counting while it waits.
    call.beginTask();
    await call.waitToStart(woken);
    // A shutdown cancels one call after another, so this one may have been given a place just before its turn.
    const failure = this.state.name === 'denied' ? this.state.failure : call.cancellation;
    if (failure) this.deny(failure);
    call.endTask();
    return failure;
  }

  private deny(failure: Failure): Failure {
    this.release();
    this.state = { name: 'denied', failure };
    this.call.fail(failure);
    return failure;
  }
}
