// What happens to a failed call that an app lets through: in an HTTP route, a GraphQL resolver or a
// message handler. Each patch passes any other error to Nest as it came.
import { type ArgumentsHost, HttpException } from '@nestjs/common';
import { BaseExceptionFilter } from '@nestjs/core';
import { RpcException } from '@nestjs/microservices';
import { isObservable } from 'rxjs';
import { isThenable, ThrottledLog } from '../../core/index.js';
import { escapeControls, quote } from '../../protocol/index.js';
import {
  asRewrapped,
  type FailedCall,
  fitForJson,
  isFailedCall,
  publicBodyOf,
  setUnedited,
  withoutFields,
} from './failed-call.js';
import { onSendingResult } from './http-response.js';
import { type Around, patch } from './patch.js';
import { SafeLogger } from './logging/safe-logger.js';

const MAX_REASON_CHARS = 500;
/** GraphQL servers read these from any error, as if a `GraphQLError` had set them. */
const GRAPHQL_FIELDS = ['path', 'errors', 'locations', 'nodes', 'source', 'positions'];

type AroundCatch = Around<[exception: unknown, host: ArgumentsHost], unknown>;

interface Filter {
  func(exception: unknown, host: ArgumentsHost): unknown;
}

const logger = new SafeLogger('WireClient');
const log = new ThrottledLog<FailedCall['code']>({ warn: (line) => logger.error(line) });

/**
 * An HTTP request has failed. To Nest, a `WireError` is both an `HttpException` and an `RpcException`.
 * As the first it would not be logged, so an outage would leave no trace. As the second it is given to
 * a global filter that is meant for messages, which never answers the request. This mends both.
 */
export const handleHttpError: AroundCatch = (handler, args, next) => {
  // A filter may send a `WireError` that it finds inside another exception, even if no route has run.
  sendFailedCallsAsJson(handler);
  const [error, host] = args;
  if (!isFailedCall(error)) return next.apply(handler, args);
  const { code, statusCode } = error;
  if (statusCode >= 500)
    log.warn(code, `An HTTP request got ${statusCode}, because ${describeGatewayError(error)}`);
  // Filters for `HttpException` call `response.status(error.status)`, but a handler's `status` is often 'error'.
  // It is set in place, since a filter may look the error up in a WeakMap, or read its `#private` fields.
  if (typeof error.status !== 'number') setUnedited(error, 'status', statusCode);
  const filters = (handler as { filters: Filter[] }).filters.map((filter) =>
    withFallback(filter, (failure) =>
      BaseExceptionFilter.prototype.catch.call(handler, failure, host),
    ),
  );
  // The handler serves all of a route's requests, so this one's filters go on a stand-in for it.
  return next.call(Object.create(handler, { filters: { value: filters } }), error, host);
};

/**
 * Calls `fallBack` if the filter leaves the request unanswered. A filter for messages returns an
 * Observable, and one for GraphQL returns an error. Over HTTP, most releases of Nest read neither.
 * A filter fails if it sends a body that holds a BigInt, and where nobody hears of that the process would end.
 */
function withFallback(filter: Filter, fallBack: (failure: unknown) => void): Filter {
  return {
    ...filter,
    func(exception, host): void {
      const response = host.getArgByIndex<{ headersSent?: boolean; sent?: boolean }>(1);
      const answerIfUnanswered = (failure: unknown): void => {
        // The filter may have begun an answer too, and `res.render()` sends its own a tick later.
        setImmediate(() => {
          if (!response.headersSent && !response.sent) fallBack(failure);
        });
      };
      try {
        void Promise.resolve(filter.func(exception, host)).then((result) => {
          if (isObservable(result) || result instanceof Error) answerIfUnanswered(exception);
        }, answerIfUnanswered);
      } catch (failure) {
        // Express 5 and Fastify give what a route's filter throws to the global filters.
        if (!isExpress4(host)) throw failure;
        answerIfUnanswered(failure);
      }
    },
  };
}

/** Express 5 has removed `request.param()`. */
function isExpress4(host: ArgumentsHost): boolean {
  return typeof host.getArgByIndex<{ param?: unknown }>(0).param === 'function';
}

/**
 * Nest's own filter answers with `getStatus()`, which falls back on a handler's bare `status`. That may
 * be another server's, as when a handler rethrows the 401 that its bank gave it. The gateway's client
 * would then take its own token for bad, so only `statusCode` decides the answer.
 */
export const answerWithStatusCode: AroundCatch = (filter, args, answer) => {
  const [error, host] = args;
  if (!isFailedCall(error)) return answer.apply(filter, args);
  const { statusCode, message } = error;
  const exception =
    error.getStatus() === statusCode
      ? error
      : new HttpException({ statusCode, message }, statusCode);
  try {
    return answer.call(filter, exception, host);
  } catch (failure) {
    // The body could not be sent, as when it holds a BigInt. On Nest 10, or from an async filter, a throw
    // would end the process, so the request gets a plain 500.
    return answer.call(filter, failure, host);
  }
};

/** Nest sets a route's default status just before it runs the route, which may give the adapter a `WireError` itself. */
export const prepareRoute: Around<unknown[], unknown> = (controller, args, setStatus) => {
  sendFailedCallsAsJson(controller);
  return setStatus.apply(controller, args);
};

/**
 * Nest is about to send what a route has given. It looks this method up only then, so the patch is in
 * time even if that very route has made the process's first client.
 */
export const prepareResult: Around<unknown[], unknown> = (controller, args, send) => {
  const [result, response] = args;
  if (isFailedCall(result)) return send.apply(controller, args.with(0, result.toJSON()));
  onSendingResult(result, response);
  return send.apply(controller, args);
};

const patchedAdapters = new WeakSet<object>();

/**
 * On `Transport.TCP` a failed call gives a plain object, and apps use it as a body: they return it, or
 * throw `new HttpException(error, 409)`. Nest 12 and Fastify each replace a body that is an Error.
 * The adapter's class is in a package that nestwire does not import, so the instance is patched.
 */
function sendFailedCallsAsJson({ applicationRef: adapter }: { applicationRef?: object }): void {
  if (!adapter || patchedAdapters.has(adapter)) return;
  patchedAdapters.add(adapter);
  patch('adapterReply', adapter, (self, args, reply) => {
    const body = args[1];
    return reply.apply(self, isFailedCall(body) ? args.with(1, body.toJSON()) : args);
  });
}

/**
 * A resolver has failed. If the handler threw `{ errors: [...] }`, Mercurius would report that list in
 * place of the error, and graphql-js would take a `path` for the field's. So the app's filters get the
 * error whole, and what comes out of them, now or later, goes to GraphQL without those fields.
 * Other libraries' handlers, made with `ExternalContextCreator`, also fail through here.
 */
export const handleResolverError: AroundCatch = (handler, args, next) => {
  const [error, host] = args;
  if (!isFailedCall(error) || host.getType<string>() !== 'graphql')
    return next.apply(handler, args);
  // Nest 10 logs no `HttpException`, and no release logs an error that a filter has taken.
  if (error.statusCode >= 500)
    log.warn(error.code, `A GraphQL resolver failed, because ${describeGatewayError(error)}`);
  const rethrow = (thrown: unknown): never => {
    throw forGraphql(thrown);
  };
  try {
    const result = next.apply(handler, args);
    return isThenable(result)
      ? Promise.resolve(result).then(forGraphql, rethrow)
      : forGraphql(result);
  } catch (thrown) {
    return rethrow(thrown);
  }
};

function forGraphql(value: unknown): unknown {
  if (!isFailedCall(value)) return value;
  const clashing = GRAPHQL_FIELDS.filter((name) => name in value);
  const { statusCode, message } = value;
  const ownBody = value.getResponse();
  // Apollo's driver sends the status and the body. A bank's bare 401 would become `UNAUTHENTICATED`,
  // and a BigInt would fail the whole response, with the results of its other fields.
  const body = value.getStatus() === statusCode ? fitForJson(ownBody) : { statusCode, message };
  // Every GraphQL server sends an error's `extensions`, which may be the handler's.
  const ownExtensions: unknown = Reflect.get(value, 'extensions');
  const extensions = fitForJson(ownExtensions);
  // A handler may give both, as in `{ ...bankError, statusCode: 502 }`. Before Nest 12 the driver reads `status`.
  const hasForeignStatus = typeof value.status === 'number' && value.status !== statusCode;
  const keepsAnswer = body === ownBody && !hasForeignStatus;
  if (clashing.length === 0 && keepsAnswer && extensions === ownExtensions) return value;
  const copy = withoutFields(value, clashing);
  if (extensions !== ownExtensions) setUnedited(copy, 'extensions', extensions);
  if (keepsAnswer) return copy;
  // Before Nest 12 the driver reads these fields, and since then it calls the methods.
  setUnedited(copy, 'status', statusCode);
  setUnedited(copy, 'response', body);
  return Object.defineProperties(copy, {
    getStatus: { value: () => statusCode },
    getResponse: { value: () => body },
  });
}

/**
 * A message handler has thrown `new RpcException(error)`, the usual way to pass on a failed call. On
 * `Transport.TCP` that error is a plain object, which Nest sends. Nest 12 masks one that is an Error.
 */
export const unwrapFailedCall: AroundCatch = (filter, args, answer) => {
  const [error, host] = args;
  const content: unknown = error instanceof RpcException ? error.getError() : undefined;
  return isFailedCall(content)
    ? answer.call(filter, asRewrapped(content), host)
    : answer.apply(filter, args);
};

/** A failed call, for a gateway's log. A handler's own message may quote a payload, so it is left out. */
export function describeGatewayError(error: FailedCall): string {
  const { code, outcome, pattern, address, message } = error;
  const call = pattern === undefined ? 'a call' : quote(pattern);
  const where = address === undefined ? '' : ` at ${address}`;
  const reason = publicBodyOf(error)
    ? ` ${escapeControls(message.slice(0, MAX_REASON_CHARS))}`
    : '';
  return `${call}${where} failed with ${code} (outcome: ${outcome}).${reason}`;
}
