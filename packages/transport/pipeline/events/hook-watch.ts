import { isObservable, tap } from 'rxjs';
import { isThenable, processWide } from '../../../core/index.js';
import type { Thrown } from '../../errors/thrown-error.js';
import { callOf } from '../wire-context.js';

/** It is `unseen` if the call was over before the hooks were. */
type HooksEnd = Thrown | 'completed' | 'unseen';

/**
 * Sees the app's pre-request hooks end for one of an event's handlers. The handlers share one context, so
 * from further out, an error that a filter has swallowed could be any one's.
 */
class HookWatch {
  hasEnded = false;
  private readonly ending = Promise.withResolvers<HooksEnd>();

  get ended(): Promise<HooksEnd> {
    return this.ending.promise;
  }

  /** Only the first end counts. */
  end(how: HooksEnd): void {
    this.hasEnded = true;
    this.ending.resolve(how);
  }

  /** Nest also takes a Promise from a hook, of a value or of an Observable. */
  follow(result: unknown): unknown {
    const complete = (): void => this.end('completed');
    const onError = (error: unknown): void => this.end({ error });
    if (isObservable(result)) return result.pipe(tap({ complete, error: onError }));
    if (!isThenable(result)) {
      complete();
      return result;
    }
    const followed = Promise.resolve(result).then((value) => this.follow(value));
    followed.catch(onError);
    return followed;
  }
}

/** By the handler's arguments, which Nest gives to its hooks and to its interceptors. */
const watches = processWide('hook-watches', () => new WeakMap<unknown[], HookWatch>());

/** Undefined unless the app has hooks, and the handler is one of several of a keyed or confirmed event. */
export function hookWatchOf(args: unknown[]): HookWatch | undefined {
  return watches.get(args);
}

export function watchHooks(args: unknown[], runHooks: () => unknown): unknown {
  const call = callOf(args[1]);
  const isWatched = call?.route?.handler.next && (call.route.isIdempotent || call.isConfirmed);
  if (!isWatched) return runHooks();
  const watch = new HookWatch();
  watches.set(args, watch);
  return watch.follow(runHooks());
}
