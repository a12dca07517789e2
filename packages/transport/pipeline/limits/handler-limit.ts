import type { MessageHandler } from '@nestjs/microservices';
import { busy, type Failure, type Linked, LinkedList } from '../../../protocol/index.js';
import { type LimitMark, limitMarkIn } from './limit-mark.js';

export interface Waiter extends Linked<Waiter> {
  /** It has been taken out of the line, and now has a place. */
  onTurn(): void;
}

/** One handler's places on one provider, and the line of those who wait for one. `Backlog` bounds the line. */
export class HandlerLimit {
  /** It is partial, so that a client goes on sending its other patterns to this provider. */
  readonly refusal: Failure;
  readonly line = new LinkedList<Waiter>();
  private taken = 0;

  /** `name` is the handler's, as `Class.method`. */
  constructor(
    readonly mark: LimitMark,
    readonly name: string | undefined,
  ) {
    const message = `The handler is at its limit of ${mark.maxCalls} calls (@MaxConcurrentCalls). Try again later.`;
    this.refusal = { ...busy('RESOURCE_EXHAUSTED', message), isPartial: true };
  }

  get isFull(): boolean {
    return this.taken >= this.mark.maxCalls;
  }

  tryTake(): boolean {
    if (this.isFull) return false;
    this.taken++;
    return true;
  }

  /** The place goes straight to the first in line, so that no newcomer takes it meanwhile. */
  release(): void {
    const { first } = this.line;
    if (first) {
      this.line.remove(first);
      first.onTurn();
    } else {
      this.taken--;
    }
  }
}

/**
 * A provider's limits. Nest adds a method once for each of its patterns, and those share one limit. Two
 * controllers that inherit the method have one each.
 */
export class HandlerLimits {
  private readonly limits = new WeakMap<LimitMark, HandlerLimit[]>();

  of({ extras }: MessageHandler): HandlerLimit | undefined {
    const mark = limitMarkIn(extras);
    if (!mark) return undefined;
    const name = extras?.['nestwire:name'] as string | undefined;
    const known = this.limits.get(mark) ?? [];
    let limit = known.find((each) => each.name === name);
    if (!limit) {
      limit = new HandlerLimit(mark, name);
      this.limits.set(mark, [...known, limit]);
    }
    return limit;
  }
}
