// An HTTP request as an upload's input. Once a request has been answered, Node may end it with no error
// before all of its body has been read, and a part of a file would pass for the whole.
import type { IncomingMessage } from 'node:http';
import type { Http2ServerRequest } from 'node:http2';
import type { Readable } from 'node:stream';

const BODY_DISCARDED =
  'Node discarded the body of this HTTP request before it was read, since the request had been answered or its client had left.';

const BODY_CUT_SHORT = 'The client of this HTTP request left before all of its body had been read.';

/** Destroying an HTTP request would close its socket, and the gateway could then send no answer. */
export function isHttpRequest(
  readable: Readable | undefined,
): readable is Readable & { method: string } {
  return (
    readable !== undefined && 'httpVersion' in readable && Boolean(Reflect.get(readable, 'method'))
  );
}

/** Gives a request's chunks, and throws if they are not all of its body. */
export async function* readBody(request: Readable): AsyncGenerator<unknown> {
  claimBody(request);
  try {
    yield* request.iterator({ destroyOnReturn: false });
  } catch (error) {
    if (!wasClosedAheadOfReader(request)) throw error;
  }
  if (wasResetAfterAnswer(request)) throw new Error(BODY_CUT_SHORT);
}

/** Keeps Node from discarding a request's body once the request is answered. It throws if that is too late. */
function claimBody(request: Readable): void {
  if (isBodyDiscarded(request)) throw new Error(BODY_DISCARDED);
  // Over HTTP/1, Node sets this only when a read asks the socket for more, which that of a full buffer does not.
  if ('_consuming' in request) Reflect.set(request, '_consuming', true);
}

/**
 * An answered HTTP/2 request emits 'close' as soon as its last chunk has arrived. A slow reader still gets
 * every chunk, and then a "Premature close" in place of the end.
 */
function wasClosedAheadOfReader(request: Readable): boolean {
  const { stream, aborted } = request as Partial<Http2ServerRequest>;
  if (!stream?.readableEnded || aborted) return false;
  return !request.destroyed && request.readableLength === 0;
}

/** Such a request ends with no error, and so would pass for an empty file. */
function isBodyDiscarded(readable: Readable): boolean {
  // An empty body has nothing to lose, and nor has one that is all in the stream's buffer.
  if (readable.readableLength === declaredLengthOf(readable)) return false;
  const { stream, aborted } = readable as Partial<Http2ServerRequest>;
  // Over HTTP/1, no public field says so.
  if (!stream) return Reflect.get(readable, '_dumped') === true;
  // Node is about to close a stream that has been answered unread, even if a read begins now.
  if (stream.writableFinished && stream.readableFlowing === null) return true;
  return stream.closed && (aborted === true || readable.readableLength === 0);
}

/**
 * An HTTP/2 client that gets an early answer, such as a 408, may reset its stream with NO_ERROR. Node then
 * ends the request as if its body were whole.
 */
function wasResetAfterAnswer(readable: Readable): boolean {
  const { httpVersionMajor, stream, aborted } = readable as Partial<Http2ServerRequest>;
  if (httpVersionMajor !== 2 || !stream || aborted) return false;
  // No public field tells a reset from a normal close. Node adds this listener only for a reset.
  return stream.listeners('end').includes(Reflect.get(stream, 'destroy'));
}

/** The length of a request's body, if its headers tell it. */
function declaredLengthOf(request: Readable): number | undefined {
  const { headers = {} } = request as Partial<IncomingMessage>;
  const { stream } = request as Partial<Http2ServerRequest>;
  if (headers['transfer-encoding'] !== undefined) return undefined;
  if (headers['content-length'] !== undefined) return Number(headers['content-length']);
  return !stream || stream.endAfterHeaders ? 0 : undefined;
}
