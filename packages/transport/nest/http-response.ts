import { AsyncLocalStorage } from 'node:async_hooks';
import type { ServerResponse } from 'node:http';
import { processWide } from '../../core/index.js';
import { wrapRouteHandlers } from './interceptor-hook.js';

const NO_COMPRESSION = 'x-no-compression';

const uncompressed = processWide('uncompressed-files', () => new WeakSet<object>());
const responses = processWide('http-response', () => new AsyncLocalStorage<ServerResponse>());

/**
 * Lets `streamResponse` find the response of the route that calls it. Nest shows the response to a
 * `StreamableFile` only once that is being sent, and the client may leave while the first value is awaited.
 */
export function trackHttpResponses(): void {
  wrapRouteHandlers(([, given], method) => {
    const response = nodeResponseOf(given);
    return response ? () => responses.run(response, method) : method;
  });
}

/** The response of the route handler that is running, if there is one. */
export function currentResponse(): ServerResponse | undefined {
  const response = responses.getStore();
  return response?.writableEnded ? undefined : response;
}

/** Keeps `@fastify/compress` off the response that `file` is sent in, whichever that turns out to be. */
export function sendUncompressed(file: object): void {
  uncompressed.add(file);
  // A route with `@Res()` sends the file itself, so `onSendingResult` would never be told of it.
  const response = currentResponse();
  if (response) declineCompression(response);
}

/** Nest is about to send a route's result, in Express's response or Fastify's reply. */
export function onSendingResult(result: unknown, given: unknown): void {
  const response = uncompressed.has(result as object) && nodeResponseOf(given);
  if (!response) return;
  declineCompression(response);
  // Once a hook has assigned `request.headers`, Fastify gives out copies, which have only what is enumerable.
  const { request } = given as { request?: { headers: object } };
  if (request && !(NO_COMPRESSION in request.headers))
    response.req.headers = { ...response.req.headers, [NO_COMPRESSION]: '1' };
}

/**
 * `@fastify/compress` keeps its compressor out of reach, and this request header is its one switch for a
 * single response. It is not enumerable, so that an app which logs or forwards headers sees no change.
 */
function declineCompression(response: ServerResponse): void {
  const headers = response.req?.headers;
  // Express's `compression` adds `flush`, and is flushed instead.
  if (!headers || NO_COMPRESSION in headers || 'flush' in response) return;
  Object.defineProperty(headers, NO_COMPRESSION, {
    value: '1',
    configurable: true,
    writable: true,
  });
}

/**
 * Express gives a route Node's response, and Fastify a reply that has it in `raw`. A handler that another
 * library made with `ExternalContextCreator` is of the type 'http' too, and may be given anything.
 */
function nodeResponseOf(given: unknown): ServerResponse | undefined {
  if (typeof given !== 'object' || given === null) return undefined;
  const response: unknown = 'raw' in given ? given.raw : given;
  const isResponse =
    typeof response === 'object' &&
    response !== null &&
    'writeHead' in response &&
    'once' in response;
  return isResponse ? (response as ServerResponse) : undefined;
}
