// Says how the app's pre-request hooks have ended for each of an event's handlers. The handlers share one
// context, so from outside, an error that a filter has swallowed could be any one's.
import { isObservable, tap } from 'rxjs';
import { isThenable, processWide } from '../../../core/index.js';
import type { Thrown } from '../../errors/thrown-error.js';
import { callOf } from '../wire-context.js';

/** It is `unseen` if the call was over before the hooks were. */
type HooksEnd = PromiseWithResolvers<Thrown | 'completed' | 'unseen'>;

/** By the handler's arguments, which Nest gives to its hooks and to its interceptors. */
const ends = processWide('hooks-ends', () => new WeakMap<unknown[], HooksEnd>());

/** Undefined unless the app has hooks, and the handler is one of several of a keyed event. */
export function hooksEndOf(args: unknown[]): HooksEnd | undefined {
  return ends.get(args);
}

export function watchHooks(args: unknown[], runHooks: () => unknown): unknown {
  const route = callOf(args[1])?.route;
  if (!route?.isIdempotent || !route.handler.next) return runHooks();
  const end: HooksEnd = Promise.withResolvers();
  ends.set(args, end);
  return follow(runHooks(), end);
}

/** Nest also takes a Promise from a hook, of a value or of an Observable. */
function follow(result: unknown, end: HooksEnd): unknown {
  const complete = (): void => end.resolve('completed');
  const onError = (error: unknown): void => end.resolve({ error });
  if (isObservable(result)) return result.pipe(tap({ complete, error: onError }));
  if (!isThenable(result)) {
    complete();
    return result;
  }
  const followed = Promise.resolve(result).then((value) => follow(value, end));
  followed.catch(onError);
  return followed;
}
