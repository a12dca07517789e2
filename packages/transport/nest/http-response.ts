import { AsyncLocalStorage } from 'node:async_hooks';
import type { ServerResponse } from 'node:http';
import { processWide } from '../../core/index.js';
import { wrapRouteHandlers } from './interceptor-hook.js';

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
