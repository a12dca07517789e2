import { andThen, type MaybePromise, now } from '../../../core/index.js';
import type { Failure } from '../../../protocol/index.js';
import { STILL_RUNNING } from '../claim-failures.js';
import type { KeyWait } from './key-wait.js';
import { Semaphore } from './semaphore.js';

/**
 * The call in front may only be reading a committed key, and those behind it must not be told that the key is
 * running. So `maxWaitMs` ends a wait only once a turn has lasted this long. It is less than one step of a
 * wait in the database, so a line behind a stuck key does not count as moving.
 */
const REPLAY_MS = 100;

interface Line {
  readonly turns: Semaphore;
  turnBeganAt: number;
}

/**
 * Lets one call at a time take a key to the database. If the key's transaction is stuck, each repeat would
 * otherwise wait there on a connection of its own, until the pool had none left for other keys.
 * There is a line for each key that a running call has, so `maxConcurrentCalls` bounds them.
 */
export class KeyLines {
  private readonly lines = new Map<string, Line>();

  /** Takes the turn if no call has it. After true, `leave` must end it. */
  tryEnter(key: string): boolean {
    if (this.lines.has(key)) return false;
    const turns = new Semaphore(1);
    this.lines.set(key, { turns, turnBeganAt: now() });
    return turns.tryAcquire();
  }

  /** Gives undefined when it is the call's turn, which `leave` must end. Otherwise it gives why the wait ended. */
  enter(key: string, wait: KeyWait): MaybePromise<Failure | undefined> {
    if (this.tryEnter(key)) return undefined;
    const line = this.lines.get(key)!;
    const { call } = wait;
    const remainingMs = (): number =>
      Math.max(wait.remainingMs, line.turnBeganAt + REPLAY_MS - now());
    return andThen(line.turns.acquire(call, remainingMs, call.kind === 'request'), (isAdmitted) =>
      isAdmitted ? undefined : (wait.departure ?? STILL_RUNNING),
    );
  }

  leave(key: string): void {
    const line = this.lines.get(key)!;
    line.turnBeganAt = now();
    line.turns.release();
    if (line.turns.isUnused) this.lines.delete(key);
  }
}
