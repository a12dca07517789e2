import { AsyncLocalStorage } from 'node:async_hooks';
import type { CallHandler } from '@nestjs/common';
import { type Observable, tap } from 'rxjs';
import type { Claim } from '../../core/index.js';
import { WireError } from '../errors/wire-error.js';
import type { Hold } from '../server/recording.js';
import type { ServerCall } from '../server/server-call.js';
import { VERDICT_FAILURES } from '../server/verdicts.js';

/** One call's way from the interceptor, through the pipes, to the method. */
interface Approach {
  readonly entrance: Entrance;
  readonly hold: KeyHold | undefined;
  hasEntered: boolean;
}

const approaches = new AsyncLocalStorage<Approach>();

/** The start of an `@Idempotent` method. Pipes run inside interceptors, so only it can tell their errors from its own. */
export class Entrance {
  /** Entries that belong to no known call: an interceptor that queues work can lose the context. */
  strays = 0;

  /** Goes on towards the method. */
  approach(next: CallHandler, hold?: KeyHold): Observable<unknown> {
    return approaches.run({ entrance: this, hold, hasEntered: false }, () => next.handle());
  }

  enter(method: () => unknown): unknown {
    const approach = approaches.getStore();
    if (approach?.entrance !== this || approach.hasEntered) {
      this.strays++;
      return method();
    }
    approach.hasEntered = true;
    return approach.hold ? approach.hold.run(method) : method();
  }
}

/** One handler's claim on an idempotency key. */
export class KeyHold implements Hold {
  private isEntered = false;
  private hasFailed = false;
  private isDisowned = false;
  private isSettled = false;
  private readonly straysBefore: number;

  constructor(
    readonly claim: Claim,
    private readonly call: ServerCall,
    private readonly entrance: Entrance,
  ) {
    this.straysBefore = entrance.strays;
    // An event's handlers share one context, and each may only free its own key.
    call.releaseKey = (): void => {
      const hold = call.route?.handler.next ? approaches.getStore()?.hold : this;
      if (hold?.call === call) hold.isDisowned = true;
    };
  }

  watch(next: CallHandler): Observable<unknown> {
    this.hasFailed = false;
    return this.entrance.approach(next, this).pipe(tap({ error: () => (this.hasFailed = true) }));
  }

  run(method: () => unknown): unknown {
    // The call ended while its pipes ran, and the key may already belong to a duplicate.
    if (this.isSettled) throw new WireError(VERDICT_FAILURES.running);
    this.isEntered = true;
    const result = method();
    if (result instanceof Promise) this.call.seeThrough(result);
    return result;
  }

  /** A pipe's refusal leaves the key unused, and so does an error that the handler has disowned. */
  settle(hasCallFailed: boolean): 'release' | 'record' {
    this.isSettled = true;
    const mayHaveEntered = this.isEntered || this.entrance.strays !== this.straysBefore;
    const isUnused = mayHaveEntered
      ? this.hasFailed && this.isDisowned
      : this.hasFailed || hasCallFailed;
    return isUnused ? 'release' : 'record';
  }
}
