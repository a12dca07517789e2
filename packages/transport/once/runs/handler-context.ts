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
 * own key, and a transactional one has its own `tx`. This view of the shared context answers for one
 * handler. It does so even in a callback that has lost its async context, as one from a connection pool has.
 */
export function contextFor(
  handler: KeyedHandler,
  call: ServerCall,
  shared: object,
  hasOwnTx: boolean,
): object {
  const own = new WireContext(call, handler);
  const holderOf = (name: PropertyKey): object =>
    KEY_MEMBERS.has(name) || (hasOwnTx && name === 'tx') ? own : shared;
  return new Proxy(shared, {
    // An assignment comes here too.
    defineProperty: (_, name, property) => Reflect.defineProperty(holderOf(name), name, property),
    get(_, name) {
      const source = holderOf(name);
      const value: unknown = Reflect.get(source, name);
      const isMethod =
        typeof value === 'function' && name !== 'constructor' && !Object.hasOwn(source, name);
      return isMethod ? (value.bind(source) as unknown) : value;
    },
  });
}
