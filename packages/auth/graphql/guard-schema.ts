import { isThenable, parentOf, type Resolver, runWithin } from '../../transport/index.js';
import { Credential } from '../contexts/credential.js';
import { servedFields } from '../contexts/forwarding.js';
import { ofOperation } from '../contexts/request-kinds.js';
import { ServedMessage, setParent } from '../contexts/served-message.js';
import { graphqlContextOf } from '../contexts/token-sources.js';
import type { Authenticator } from '../guard/authenticator.js';
import type { ResolverGuard } from './resolver-guard.js';
import { resolveEvent, subscribeFor } from './subscription.js';

/** The parts of graphql-js's classes that are used here. */
export interface Schema {
  getTypeMap(): Record<string, SchemaType>;
  getQueryType(): SchemaType | null | undefined;
  getMutationType(): SchemaType | null | undefined;
  getSubscriptionType(): SchemaType | null | undefined;
}

interface SchemaType {
  readonly name: string;
  getFields?(): Record<string, Field>;
}

interface Field {
  resolve?: Resolver;
  subscribe?: Resolver;
}

/**
 * Each field's resolvers before they were wrapped. Tests may give one schema object to one app
 * after another, and the second app must not wrap the first one's guards.
 */
const originals = new WeakMap<Field, Field>();

/**
 * Puts the guard on every query, mutation and subscription, and runs every resolver in the async
 * context of its own operation. It works on the finished schema, because that also has the
 * resolvers that are not Nest's methods: plain functions, loaders and what plugins have added.
 */
export function guardSchema(schema: Schema, resolvers: ResolverGuard): void {
  const authenticator = resolvers.guard.authenticator!;
  const fallback = resolvers.module.options.fieldResolver ?? readProperty;
  for (const type of Object.values(schema.getTypeMap())) {
    if (type.name.startsWith('__')) continue;
    for (const [name, field] of Object.entries(type.getFields?.() ?? {})) {
      if (!originals.has(field)) originals.set(field, { ...field });
      const { resolve, subscribe } = originals.get(field)!;
      const guarded = (resolver = fallback): Resolver =>
        resolvers.guardRootField(resolver, type.name, name);
      if (type === schema.getSubscriptionType()) {
        field.subscribe = subscribeFor(authenticator, guarded(subscribe));
        field.resolve = resolveFor(authenticator, resolveEvent(resolve ?? fallback));
      } else if (type === schema.getQueryType() || type === schema.getMutationType()) {
        field.resolve = resolveFor(authenticator, guarded(resolve));
      } else if (resolve) {
        field.resolve = resolveFor(authenticator, resolve);
      }
    }
  }
}

/**
 * Runs a resolver in the async context of its own operation. When Ann's mutation publishes an
 * event, the fields of Bob's subscription are resolved in her context, and their calls would
 * forward her token.
 */
function resolveFor(authenticator: Authenticator, resolver: Resolver): Resolver {
  return (...args) => {
    const request = ofOperation(args);
    const credential = Credential.of(request, authenticator);
    const http = request.isHolderShared ? undefined : parentOf(request.holder);
    const context = graphqlContextOf(args);
    // The application's own context may have the request under another name than `req`.
    if (http && parentOf(context) !== http) setParent(context, http);
    const served = http ?? new ServedMessage(request, credential, context);
    servedFields.set(args[3] as object, served);
    const run = (): unknown => runWithin(served, () => resolver(...args));
    return served instanceof ServedMessage ? runThen(run, served.end) : run();
  };
}

/**
 * Calls `end` once the result, or each promise in an array of results, has settled. A plain value
 * is returned as it is, so that a synchronous field stays synchronous.
 */
function runThen(run: () => unknown, end: () => void): unknown {
  let result: unknown;
  try {
    result = run();
    // Both graphql-js and this function wait for the result. A thenable such as Knex's query
    // builder would run its query for each of them, so it is turned into one promise first.
    if (isThenable(result)) result = Promise.resolve(result);
    return result;
  } finally {
    const pending = [result].flat().filter((each) => each instanceof Promise);
    if (pending.length === 0) end();
    else void Promise.allSettled(pending).then(end);
  }
}

/** What graphql-js does for a field that has no resolver. */
function readProperty(source: unknown, ...rest: unknown[]): unknown {
  const { fieldName } = rest[2] as { fieldName: string };
  const value = (source as Record<string, unknown> | null | undefined)?.[fieldName];
  return typeof value === 'function' ? value.apply(source, rest) : value;
}
