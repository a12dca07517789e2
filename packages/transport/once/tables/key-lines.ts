import { andThen, type MaybePromise } from '../../../core/index.js';
import type { Failure } from '../../../protocol/index.js';
import { STILL_RUNNING } from '../claim-failures.js';
import type { KeyWait } from './key-wait.js';
import { Semaphore } from './semaphore.js';

/**
 * Lets one call at a time take a key to the database. If the key's transaction is stuck, each repeat would
 * otherwise wait there on a connection of its own, until the pool had none left for other keys.
 * There is a line for each key that a running call has, so `maxConcurrentCalls` bounds them.
 */
export class KeyLines {
  private readonly lines = new Map<string, Semaphore>();

  /** Gives undefined when it is the call's turn, which `leave` must end. Otherwise it gives why the wait ended. */
  enter(key: string, wait: KeyWait): MaybePromise<Failure | undefined> {
    const line = this.lines.get(key) ?? new Semaphore(1);
    this.lines.set(key, line);
    if (line.tryAcquire()) return undefined;
    const { call, remainingMs } = wait;
    return andThen(line.acquire(call, remainingMs, call.kind === 'request'), (isAdmitted) =>
      isAdmitted ? undefined : (wait.departure ?? STILL_RUNNING),
    );
  }

  leave(key: string): void {
    const line = this.lines.get(key)!;
    line.release();
    if (line.isUnused) this.lines.delete(key);
  }
}
