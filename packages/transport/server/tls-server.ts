import type { Server, Socket } from 'node:net';
import { createServer, type TlsOptions } from 'node:tls';
import { describeLinkError, formatAddress } from '../../core/index.js';
import type { ServerLog } from '../pipeline/server-log.js';

// A client with no TLS raises no error: OpenSSL takes its first frame for the start of a long record, and waits.
const UNFINISHED = 'it did not finish; check the tls option and the certificates on both sides';

/** A TLS server that logs one line for each failed handshake, and none for a bare connect. */
export function createTlsServer(
  options: TlsOptions,
  log: ServerLog,
  accept: (socket: Socket) => void,
): Server {
  /** By the peer's address, which is all that the raw socket and its TLS socket share. */
  const handshakes = new Map<string, string>();
  return createServer(options)
    .on('connection', (raw: Socket) => {
      const peer = peerOf(raw);
      handshakes.set(peer, UNFINISHED);
      raw.on('close', () => {
        const problem = handshakes.get(peer);
        handshakes.delete(peer);
        if (problem && raw.bytesRead > 0) {
          log.warn('peer', `Closed the connection from ${peer} in the TLS handshake: ${problem}.`);
        }
      });
    })
    .on('secureConnection', (socket) => {
      handshakes.delete(peerOf(socket));
      accept(socket);
    })
    .on('tlsClientError', (error: NodeJS.ErrnoException, socket: Socket) => {
      const peer = peerOf(socket);
      if (handshakes.has(peer) && error.code?.startsWith('ERR_SSL_'))
        handshakes.set(peer, describeLinkError(error));
      socket.destroy();
    });
}

function peerOf({ remoteAddress = '', remotePort = 0 }: Socket): string {
  return formatAddress({ host: remoteAddress, port: remotePort });
}
