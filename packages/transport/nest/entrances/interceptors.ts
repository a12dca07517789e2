// An interceptor or a pre-request hook may go on in another request's async context, as a queue does
// when it starts Bob's call from the end of Ann's. These wrappers keep that from reaching the next step.
import type { CallHandler, ExecutionContext, NestInterceptor } from '@nestjs/common';
import type { Observable } from 'rxjs';
import {
  type AmbientCall,
  ambientCall,
  keepWithin,
  parentOf,
  runWithin,
} from '../../ambient-call.js';
import type { Around } from '../patch.js';

type PreRequestHook = (context: ExecutionContext, next: () => Observable<unknown>) => unknown;

/**
 * Has an interceptor start on behalf of a request, and hear from the rest of the pipeline so too. A process
 * that forwards no token is spared the cost.
 */
export function keepInterceptorWithin(
  request: AmbientCall,
  interceptor: NestInterceptor,
): NestInterceptor {
  if (!ambientCall.forwardsTokens) return interceptor;
  return {
    intercept(context, next) {
      const handler: CallHandler = { handle: () => goOnWithin(request, () => next.handle()) };
      return runWithin(request, () => interceptor.intercept(context, handler));
    },
  };
}

/** Nest is reading the app's pre-request hooks, to put them around a handler. */
export const keepHooksWithinCalls: Around<[], PreRequestHook[]> = (config, args, getHooks) => {
  const hooks = getHooks.apply(config, args);
  return hooks.length === 0 ? hooks : hooks.map(keepHookWithinCall);
};

function keepHookWithinCall(hook: PreRequestHook): PreRequestHook {
  return (context, next) => {
    // Another transport's message has no call behind its context, and is left alone.
    const call = ambientCall.forwardsTokens ? parentOf(context.getArgByIndex(1)) : undefined;
    if (!call) return hook(context, next);
    const result = hook(context, () => goOnWithin(call, next));
    return keepWithin(call, result);
  };
}

function goOnWithin(request: AmbientCall, next: () => Observable<unknown>): Observable<unknown> {
  return keepWithin(request, runWithin(request, next));
}
