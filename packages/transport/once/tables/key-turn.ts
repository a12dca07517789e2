import { andThen, type MaybePromise } from '../../../core/index.js';
import type { Failure } from '../../../protocol/index.js';
import type { Decision } from '../claim-failures.js';
import type { KeyLines } from './key-lines.js';
import type { KeyWait } from './key-wait.js';

/** With a number, it ends the name of a key's further lines. Each has one handler that other calls may pass. */
const ASIDE = ':aside';

/** The wait before a key's second handler is passed. A claim that the database answers has ended by then. */
const FIRST_PATIENCE_MS = 2000;

/**
 * The turn of a call that uses `context.once` in its key's line. The handler takes a connection before it
 * calls `once`, so the turn begins ahead of the handler. It ends as soon as the database has decided on the
 * claim. So while the first call is at work, one repeat waits for its row, and the others wait in line. And
 * none waits for what the first call does after its commit.
 */
export class KeyTurn {
  /** Why the call was last sent away from the line, unless it has had a turn since. */
  refusal: Failure | undefined;
  /** Whether `once` has been called, after which the turn ends soon after the caller has left, if the database answers. */
  hasReachedOnce = false;
  private heldKey: string | undefined;
  private patience: NodeJS.Timeout | undefined;

  constructor(
    private readonly lines: KeyLines,
    readonly wait: KeyWait,
  ) {
    const stepAside = (): void => this.stepAside();
    wait.call.watch({ onCancelled: stepAside, onAnswered: stepAside, onClosed: () => this.end() });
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

  /** A handler that was passed goes to the database only if no other call has the turn. Its caller has left. */
  onReachedOnce(key: string): void {
    this.hasReachedOnce = true;
    if (!this.heldKey?.startsWith(key + ASIDE)) return;
    if (this.moveTo(key)) this.stepAside();
    else this.refusal = this.wait.departure;
  }

  end(): void {
    const { heldKey } = this;
    this.heldKey = undefined;
    clearTimeout(this.patience);
    this.patience = undefined;
    if (heldKey !== undefined) this.lines.leave(heldKey);
  }

  /**
   * A handler that hangs, as on a connection that a failover has left silent, would keep its caller's next
   * try waiting for ever. So once that caller has left, the next call may pass.
   */
  private stepAside(): void {
    const { heldKey } = this;
    if (heldKey === undefined || heldKey.includes(ASIDE) || this.patience) return;
    if (this.wait.departure) this.seekLineAside(heldKey, 0);
  }

  /**
   * A handler that is passed may instead be holding a connection, and waiting for a row that the first run has
   * locked. So that one key does not soon empty the pool, each further line takes twice as long to get to.
   */
  private seekLineAside(key: string, rank: number): void {
    const isAboutToEnd = rank === 0 && this.hasReachedOnce;
    if (!isAboutToEnd && this.moveTo(key + ASIDE + rank)) return;
    const seekNext = (): void => this.seekLineAside(key, rank + 1);
    this.patience = setTimeout(seekNext, FIRST_PATIENCE_MS * 2 ** rank).unref();
  }

  /** Trades the present turn for one in another line, if that is free. */
  private moveTo(key: string): boolean {
    if (!this.lines.tryEnter(key)) return false;
    this.end();
    this.heldKey = key;
    return true;
  }
}
