// A middleware such as `pool.query(sql, () => next())` goes on in the async context of whichever request
// opened the pool's connection. So each function that is given to the HTTP adapter is wrapped, to enter
// its own request's context. A route's is one such function, around its request-scoped providers, guards,
// interceptors, pipes, method and filters.
import { ambientCall, parentOf, runWithin } from '../../ambient-call.js';
import { copyMetadata } from '../metadata.js';
import { type Around, patch } from '../patch.js';

type Handler = (...args: unknown[]) => unknown;

/** Wraps the routes, middleware, error handlers and Fastify hooks that the adapter is given from now on. */
export function enterHttpRequests(adapter: { getInstance(): unknown }): void {
  patch('httpHandlers', adapter, wrapHandlers);
  patch('httpMiddleware', adapter, wrapMiddlewareFactory);
  const instance = Object(adapter.getInstance()) as object;
  if ('addHook' in instance) patch('fastifyHooks', instance, wrapHandlers);
}

/** Node's request, or Fastify's, which has Node's in `raw`. */
export function isHttpRequest(value: unknown): boolean {
  const request = value as { raw?: { httpVersion?: unknown }; httpVersion?: unknown } | undefined;
  return typeof (request?.httpVersion ?? request?.raw?.httpVersion) === 'string';
}

const wrapHandlers: Around<unknown[], unknown> = (self, args, register) =>
  register.apply(self, args.map(wrapAny));

/** Nest registers a module's middleware with the function that this method gives, on Fastify in a Promise. */
const wrapMiddlewareFactory: Around<unknown[], Handler | Promise<Handler>> = (
  self,
  args,
  createFactory,
) => {
  const wrapFactory = (register: Handler): Handler => {
    return (...given) => register(...given.map(wrapAny));
  };
  const factory = createFactory.apply(self, args);
  return typeof factory === 'function' ? wrapFactory(factory) : factory.then(wrapFactory);
};

function wrapAny(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(wrapAny);
  return typeof value === 'function' ? wrap(value as Handler) : value;
}

function wrap(handler: Handler): Handler {
  // A Proxy keeps all that the server reads of a handler: Express tells an error handler by its `length`
  // and a sub-app by its methods, and Fastify tells an async hook by its constructor.
  const wrapper = new Proxy(handler, { apply: callWithinRequest });
  copyMetadata(handler, wrapper);
  return wrapper;
}

function callWithinRequest(handler: Handler, self: unknown, args: unknown[]): unknown {
  if (!ambientCall.isWanted) return Reflect.apply(handler, self, args);
  // It is not always the first argument: an error handler gets the error before it.
  const request = args.find(isHttpRequest);
  // The request is looked up each time. It is not known until `WireAuthModule`'s own middleware has run,
  // which is one of these handlers.
  const within = (run: () => unknown): unknown => runWithin(parentOf(request), run);
  // What follows may be a handler that did not come through the adapter, such as Apollo's.
  const next = args.at(-1);
  const goOn: Handler = (...given) => within(() => (next as Handler)(...given));
  const given = typeof next === 'function' ? args.with(-1, goOn) : args;
  return within(() => Reflect.apply(handler, self, given));
}
