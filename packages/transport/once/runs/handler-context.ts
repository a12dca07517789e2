import type { KeyedHandler } from '../../pipeline/call-parts.js';
import type { ServerCall } from '../../pipeline/server-call.js';
import { WireContext } from '../../pipeline/wire-context.js';

const KEY_MEMBERS = new Set<PropertyKey>([
  'idempotencyKey',
  'isRecovery',
  'releaseIdempotencyKey',
  'once',
] satisfies (keyof WireContext)[]);

/**
 * An event's handlers share one context, and whatever guards and interceptors put on it, but each has its
 * own key. This view of the shared context answers for one handler's key. It does so even in a callback
 * that has lost its async context, as one from a connection pool has.
 */
export function contextFor(handler: KeyedHandler, call: ServerCall, shared: object): object {
  const own = new WireContext(call, handler);
  return new Proxy(shared, {
    get(_, name) {
      const source = KEY_MEMBERS.has(name) ? own : shared;
      const value: unknown = Reflect.get(source, name);
      const isMethod =
        typeof value === 'function' && name !== 'constructor' && !Object.hasOwn(source, name);
      return isMethod ? (value.bind(source) as unknown) : value;
    },
  });
}
