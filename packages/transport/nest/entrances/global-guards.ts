import type { CanActivate } from '@nestjs/common';
import type { Around } from '../patch.js';

/**
 * A global guard that has this method is told which global guards Nest would run after it. It returns the
 * guards to run in the place of itself and those.
 */
export const WITH_LATER_GUARDS: unique symbol = Symbol.for('nestwire.with-later-guards');

interface ArrangingGuard extends CanActivate {
  [WITH_LATER_GUARDS](later: CanActivate[]): CanActivate[];
}

/** Nest is listing the global guards of one handler, the request-scoped ones included. */
export const arrangeGlobalGuards: Around<unknown[], CanActivate[]> = (creator, args, list) => {
  const guards = list.apply(creator, args);
  const index = guards.findIndex((guard) => WITH_LATER_GUARDS in Object(guard));
  // Nest skips whatever is not a guard.
  const later = guards.slice(index + 1).filter((guard) => typeof guard?.canActivate === 'function');
  if (index === -1 || later.length === 0) return guards;
  const arranged = (guards[index] as ArrangingGuard)[WITH_LATER_GUARDS](later);
  return [...guards.slice(0, index), ...arranged];
};
