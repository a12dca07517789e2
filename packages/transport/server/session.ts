import type { Socket } from 'node:net';
import type { PeerCertificate, TLSSocket } from 'node:tls';
import {
  type Address,
  cancelled,
  channels,
  describeLinkError,
  formatAddress,
} from '../../core/index.js';
import {
  CallTable,
  type CallerConnection,
  type CallerListener,
  type IncomingRequest,
  ProtocolError,
} from '../../protocol/index.js';
import type { Peer, ServerCall } from './server-call.js';
import type { ServerLog } from './server-log.js';

export interface SessionHost {
  readonly log: ServerLog;
  dispatch(request: IncomingRequest, session: Session): void;
  onSessionClosed(session: Session): void;
}

/** One caller's connection, and the calls that came over it. */
export class Session implements CallerListener, Peer {
  readonly address: Address;
  readonly certificate: PeerCertificate | undefined;
  readonly connection: CallerConnection;
  private readonly calls = new CallTable<ServerCall>();
  private isDraining = false;

  constructor(
    private readonly host: SessionHost,
    socket: Socket,
    connect: (listener: CallerListener) => CallerConnection,
  ) {
    // Read now: a closed socket no longer knows, and a call may outlive it.
    this.address = { host: socket.remoteAddress ?? '', port: socket.remotePort ?? 0 };
    const tls = socket as Partial<TLSSocket>;
    this.certificate = tls.authorized ? tls.getPeerCertificate?.() : undefined;
    this.connection = connect(this);
    channels.connection.publish({
      side: 'server',
      state: 'open',
      address: formatAddress(this.address),
    });
  }

  track(call: ServerCall): void {
    this.calls.add(call);
  }

  forget(call: ServerCall): void {
    this.calls.take(call.id);
    if (this.isDraining && this.calls.size === 0) this.connection.end();
  }

  /** Takes no more calls, and closes after the last answer. */
  drain(): void {
    this.isDraining = true;
    this.connection.goAway();
    if (this.calls.size === 0) this.connection.end();
  }

  onRequest(request: IncomingRequest): void {
    this.host.dispatch(request, this);
  }

  onCancel(id: number): void {
    const call = this.calls.get(id);
    if (call && !call.request.isEvent) call.withdraw(cancelled());
  }

  onClose(error: Error | undefined): void {
    const address = formatAddress(this.address);
    const reason = error && describeLinkError(error);
    // A port scan or a TCP health check sends nothing, and is not worth a line.
    if (error instanceof ProtocolError && this.connection.socket.bytesRead > 0) {
      this.host.log.warn('peer', `Closed the connection from ${address}: ${reason}.`);
    }
    for (const call of this.calls.list()) call.onLinkLost();
    channels.connection.publish({ side: 'server', state: 'closed', address, reason });
    this.host.onSessionClosed(this);
  }
}
