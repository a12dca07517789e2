import { type CanActivate, type ExecutionContext, HttpException } from '@nestjs/common';
import { isObservable, lastValueFrom } from 'rxjs';
import { credentialIn } from '../contexts/credential.js';
import { guardedRequestOf } from '../contexts/request-kinds.js';

type Decision = ReturnType<CanActivate['canActivate']>;

/** The requests that `guard` has refused, and that the later guards are still to see. */
const refused = new WeakSet<ExecutionContext>();

/**
 * Nest runs global guards in the order in which it finds them, so some come after nestwire's: those of a
 * module that is imported later, those of `useGlobalGuards`, and request-scoped ones. This returns the
 * guards to run so that a throttler among them still counts a request that has no token.
 *
 * A request that `guard` lets in goes through them as usual. For one that it refuses, they run, and then
 * `guard` is asked again. If the request came with no token, one of them may have supplied one by then.
 */
export function refuseAfter(guard: CanActivate, later: readonly CanActivate[]): CanActivate[] {
  const asLater = (own: CanActivate): CanActivate => ({
    canActivate: (execution) =>
      refused.has(execution) ? runBeforeRefusal(own, guard, execution) : own.canActivate(execution),
  });
  return [
    { canActivate: (execution) => holdRefusalBack(guard, execution) },
    ...later.map(asLater),
    { canActivate: (execution) => !refused.has(execution) || guard.canActivate(execution) },
  ];
}

/**
 * Asks `guard`, notes whether it refuses, and lets the request go on either way. It stays synchronous if `guard` is,
 * since a later guard's `enterWith` reaches the handler only then.
 */
function holdRefusalBack(guard: CanActivate, execution: ExecutionContext): Decision {
  const onDecision = (isAdmitted: boolean): true => {
    if (!isAdmitted) refused.add(execution);
    return true;
  };
  let decision: Decision;
  try {
    decision = guard.canActivate(execution);
  } catch {
    return onDecision(false);
  }
  if (typeof decision === 'boolean') return onDecision(decision);
  return settle(decision).then(onDecision, () => onDecision(false));
}

/**
 * A guard that expects a user may deny a request that has none, or fail on `request.user.tenant`. The
 * caller is then still owed its 401, on which a client renews its token. Only an answer that is about
 * something else, such as a throttler's 429, goes ahead of the refusal.
 */
async function runBeforeRefusal(
  own: CanActivate,
  guard: CanActivate,
  execution: ExecutionContext,
): Promise<boolean> {
  const throwIfStillRefused = (): Promise<unknown> => settle(guard.canActivate(execution));
  // If the guard before this one has supplied a token, this one must judge that token's user. It is not
  // admitted yet, since a guard may still take it away, as a check against CSRF does.
  const request = guardedRequestOf(execution);
  if (request) await credentialIn(request.scope)?.identify();
  try {
    if (await settle(own.canActivate(execution))) return true;
  } catch (error) {
    const isAboutOtherThings =
      error instanceof HttpException && ![401, 403].includes(error.getStatus());
    if (!isAboutOtherThings) await throwIfStillRefused();
    throw error;
  }
  await throwIfStillRefused();
  return false;
}

async function settle(decision: Decision): Promise<boolean> {
  const given: unknown = await decision;
  return Boolean(isObservable(given) ? await lastValueFrom(given, { defaultValue: false }) : given);
}
