import type { ServerResponse } from 'node:http';

/**
 * Call it before destroying a response that is cut short, so that its client cannot take the part for the
 * whole. HTTP/1.1 needs nothing more, since the body then lacks its last chunk.
 */
export function resetResponse(response: ServerResponse): void {
  const { req, socket } = response;
  // Given no error, HTTP/2 resets the stream with NO_ERROR, which a client reads as the body's end.
  if (req?.httpVersionMajor === 2) response.destroy(new Error('The response was cut short.'));
  // In HTTP/1.0, as nginx speaks it by default, a close is how a body ends. Only a reset shows a failure,
  // and Node can reset only a plain TCP socket.
  if (req?.httpVersion === '1.0' && socket?.remotePort && !('encrypted' in socket))
    socket.resetAndDestroy();
}
