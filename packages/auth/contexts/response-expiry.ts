import type { IncomingMessage, ServerResponse } from 'node:http';
import { resetResponse } from '../../transport/index.js';
import type { Watch } from './guarded-request.js';

type Method = (...args: unknown[]) => unknown;

/** The parts of Fastify's reply that are used here. */
interface Reply {
  send: Method;
  /** Also true once the route has taken the response over with `hijack`. */
  readonly sent: boolean;
}

/**
 * Ends a streamed response when its token lapses. The request was admitted, and it is too late for a
 * 401, so the connection is broken. The client then cannot take the body for a complete one.
 *
 * A single answer is left to finish. It too may go out with `write`: over HTTP/2, or through Fastify's
 * compression. So it is known by being handed over whole, to `end` or to the `send` of Fastify's reply.
 * `given` is what the route gets as its response.
 */
export function endResponseAtExpiry(
  request: IncomingMessage,
  response: ServerResponse,
  given: object,
  watch: Watch,
): void {
  // While the token was checked, the client may have left, or a timeout's middleware may have answered.
  if (request.socket?.destroyed || response.writableEnded) return;
  let writeBeforeLapse: ServerResponse['write'] | undefined;
  const stopWatching = watch(({ message }) => {
    writeBeforeLapse ??= Reflect.get(response, 'write');
    cutOff(request, response, message);
  });
  const onWholeAnswer = (): void => {
    stopWatching();
    if (writeBeforeLapse) response.write = writeBeforeLapse;
  };
  response.once('close', stopWatching);
  callBefore(response, 'end', onWholeAnswer);
  if (given === response) return;
  const reply = given as Reply;
  callBefore(reply, 'send', (payload) => {
    if (!reply.sent && !isStream(payload)) onWholeAnswer();
  });
}

function cutOff(request: IncomingMessage, response: ServerResponse, message: string): void {
  const isEventStream = request.headers.accept === 'text/event-stream';
  if (response.writableEnded) return;
  const breakOff = (): void => {
    resetResponse(response);
    response.destroy();
  };
  // Nothing has been sent yet, so the handler may still give a single answer or a stream.
  if (!response.headersSent && !isEventStream) {
    response.write = () => {
      breakOff();
      return false;
    };
    return;
  }
  if (isEventStream && response.headersSent) response.write(`event: error\ndata: ${message}\n\n`);
  setImmediate(breakOff);
}

/** What Fastify sends bit by bit: Node's stream, a web stream, or a `Response` of `fetch`. */
function isStream(payload: unknown): boolean {
  const { pipe, getReader, arrayBuffer } = Object(payload) as Record<string, unknown>;
  return [pipe, getReader, arrayBuffer].some((method) => typeof method === 'function');
}

function callBefore(target: object, name: string, listener: (first: unknown) => void): void {
  const method = Reflect.get(target, name) as Method;
  Reflect.set(target, name, (...args: unknown[]) => {
    listener(args[0]);
    return method.apply(target, args);
  });
}
