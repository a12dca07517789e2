// An interceptor or a pre-request hook may go on in another request's async context, as a queue does
// when it starts Bob's call from the end of Ann's. These wrappers keep that from reaching the next step.
import type { CallHandler, ExecutionContext, NestInterceptor } from '@nestjs/common';
import type { Observable } from 'rxjs';
import { processWide } from '../../../core/index.js';
import {
  type AmbientCall,
  ambientCall,
  keepWithin,
  parentOf,
  runWithin,
} from '../../ambient-call.js';
import type { Around } from '../patch.js';

type PreRequestHook = (context: ExecutionContext, next: () => Observable<unknown>) => unknown;

/** Is given each handler's arguments, and a function that runs all of its hooks. */
type HooksWatcher = (args: unknown[], runHooks: () => unknown) => unknown;

const watchers = processWide<{ hooks?: HooksWatcher }>('hooks-watcher', () => ({}));

export function setHooksWatcher(watcher: HooksWatcher): void {
  watchers.hooks = watcher;
}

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
  if (hooks.length === 0) return hooks;
  const [outermost, ...inner] = hooks.map(keepHookWithinCall);
  return [watched(outermost), ...inner];
};

function watched(hook: PreRequestHook): PreRequestHook {
  return (context, next) => {
    if (!watchers.hooks) return hook(context, next);
    return watchers.hooks(context.getArgs(), () => hook(context, next));
  };
}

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
