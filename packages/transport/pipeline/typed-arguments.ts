import type { Method } from '../nest/interceptor-hook.js';
import { restoreSkipped, SKIPPED_ARGUMENTS } from '../skipped-arguments.js';
import { hasMark } from './route.js';
import type { ServerCall } from './server-call.js';

/** A parameter of a typed method that has a `@Payload('name')`. */
export interface NamedArgument {
  readonly name: string;
  readonly index: number;
}

/**
 * Has the pipes and the method of a typed service read a copy of the payload, in which skipped arguments
 * are `undefined` and named ones can be found by name. Guards, interceptors and a key's function still see
 * the payload as it was sent, so a key that is made from it is the same on an older provider.
 */
export function withTypedArguments(call: ServerCall, args: unknown[], method: Method): Method {
  const handler = call.route?.handler;
  if (!handler || !hasMark(handler, 'nestwire:arguments')) return method;
  const skipped = call.getHeader(SKIPPED_ARGUMENTS);
  const named = handler.extras?.['nestwire:named-arguments'] as NamedArgument[] | undefined;
  if (skipped === undefined && !named) return method;
  return () => {
    const [payload] = args;
    if (!Array.isArray(payload)) return method();
    // Unlike a spread, this keeps what a guard has attached, as with `data.user = user`.
    const copy = Object.assign<unknown[], unknown[]>([], payload);
    if (skipped !== undefined) restoreSkipped(call.request.pattern, skipped, copy);
    for (const { name, index } of named ?? []) {
      const isAttached = Object.hasOwn(payload, name);
      const value: unknown = isAttached ? Reflect.get(payload, name) : copy[index];
      Object.defineProperty(copy, name, { value, configurable: true });
    }
    // Nest takes the payload from `args` before its first `await`.
    args[0] = copy;
    try {
      return method();
    } finally {
      args[0] = payload;
    }
  };
}
