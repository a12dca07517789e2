import { andThen, type MaybePromise } from '../../../core/index.js';
import type { Failure } from '../../../protocol/index.js';
import type { Decision } from '../claim-failures.js';
import type { KeyLines } from './key-lines.js';
import type { KeyWait } from './key-wait.js';

/**
 * The turn of a call that uses `context.once` in its key's line. The handler takes a connection before it
 * calls `once`, so the turn begins ahead of the handler. It ends as soon as the database has decided on the
 * claim. So while the first call is at work, one repeat waits for its row, and the others wait in line. And
 * none waits for what the first call does after its commit.
 */
export class KeyTurn {
  /** Why the call was last sent away from the line, unless it has had a turn since. */
  refusal: Failure | undefined;
  private heldKey: string | undefined;

  constructor(
    private readonly lines: KeyLines,
    readonly wait: KeyWait,
  ) {
    wait.call.watch({ onClosed: () => this.end() });
  }

  take(key: string | undefined): MaybePromise<Decision> {
    if (key === this.heldKey) return 'run';
    this.end();
    this.refusal = undefined;
    if (key === undefined) return 'run';
    const { call } = this.wait;
    const entered = this.lines.enter(key, this.wait);
    const turn = entered instanceof Promise ? call.waitToStart(entered) : entered;
    return andThen(turn, (failure) => {
      if (!failure) this.heldKey = key;
      // Work that a timeout has given up may go on after its call has closed, when nothing would end its turn.
      if (call.isFinished) this.end();
      // A shutdown cancels one call after another, so this one may have been let in just before it was cancelled.
      this.refusal = failure ?? (turn ? call.cancellation : undefined);
      return this.refusal ?? 'run';
    });
  }

  end(): void {
    const { heldKey } = this;
    this.heldKey = undefined;
    if (heldKey !== undefined) this.lines.leave(heldKey);
  }
}
