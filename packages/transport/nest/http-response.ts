import { AsyncLocalStorage } from 'node:async_hooks';
import type { ServerResponse } from 'node:http';
import { processWide } from '../../core/index.js';
import { wrapRouteHandlers } from './interceptor-hook.js';

const NO_COMPRESSION = 'x-no-compression';

/** What Nest gives a route to answer with: Express's response, or Fastify's reply. */
type Reply = unknown;

const uncompressed = processWide('uncompressed-files', () => new WeakSet<object>());
const replies = processWide('http-reply', () => new AsyncLocalStorage<Reply>());

/**
 * Lets `streamResponse` find the response of the route that calls it. Nest shows the response to a
 * `StreamableFile` only once that is being sent, and the client may leave while the first value is awaited.
 */
export function trackHttpResponses(): void {
  wrapRouteHandlers(([, reply], method) =>
    nodeResponseOf(reply) ? () => replies.run(reply, method) : method,
  );
}

/** The response of the route handler that is running, if there is one. */
export function currentResponse(): ServerResponse | undefined {
  const response = nodeResponseOf(replies.getStore());
  return response?.writableEnded ? undefined : response;
}

/** Keeps `@fastify/compress` off the response that `file` is sent in, whichever that turns out to be. */
export function sendUncompressed(file: object): void {
  uncompressed.add(file);
  // A route with `@Res()` sends the file itself, so `onSendingResult` would never be told of it.
  declineCompression(replies.getStore());
}

/** Nest is about to send a route's result. */
export function onSendingResult(result: unknown, reply: Reply): void {
  if (uncompressed.has(result as object)) declineCompression(reply);
}

/**
 * `@fastify/compress` keeps its compressor out of reach, and this request header is its one switch for a
 * single response. If it can be, it is not enumerable, so that an app which logs or forwards headers sees
 * no change.
 */
function declineCompression(reply: Reply): void {
  const response = nodeResponseOf(reply);
  // Express's `compression` adds `flush`, and is flushed instead.
  if (!response || 'flush' in response) return;
  const headers = response.req?.headers;
  if (!headers || NO_COMPRESSION in headers) return;
  // Once a hook has assigned `request.headers`, Fastify gives out copies, which have only what is enumerable.
  const { request } = reply as { request?: { headers: object } };
  const enumerable = request !== undefined && request.headers !== headers;
  Object.defineProperty(headers, NO_COMPRESSION, {
    value: '1',
    enumerable,
    configurable: true,
    writable: true,
  });
}

/**
 * Express gives a route Node's response, and Fastify a reply that has it in `raw`. A handler that another
 * library made with `ExternalContextCreator` is of the type 'http' too, and may be given anything.
 */
function nodeResponseOf(given: Reply): ServerResponse | undefined {
  if (typeof given !== 'object' || given === null) return undefined;
  const response: unknown = 'raw' in given ? given.raw : given;
  const isResponse =
    typeof response === 'object' &&
    response !== null &&
    'writeHead' in response &&
    'once' in response;
  return isResponse ? (response as ServerResponse) : undefined;
}
