import type { Socket } from 'node:net';
import type { PeerCertificate, TLSSocket } from 'node:tls';
import {
  type Address,
  cancelled,
  channels,
  describeLinkError,
  formatAddress,
  MAX_DURATION_MS,
} from '../../core/index.js';
import {
  CallTable,
  type CancelReason,
  type GoAwayReason,
  type ServerTransport,
  type ServerTransportListener,
  type IncomingRequest,
  type InputFrame,
  ProtocolError,
} from '../../protocol/index.js';
import type { CallConnection, ServerCall } from '../pipeline/server-call.js';
import type { ServerLog } from '../pipeline/server-log.js';
import { DEADLINE_PASSED } from '../pipeline/server-request.js';
import { StartGate } from './start-gate.js';

export interface ConnectionHost {
  readonly log: ServerLog;
  readonly dispatcher: {
    hasRoomFor(request: IncomingRequest, kind: ServerCall['kind']): boolean;
    onRequest(request: IncomingRequest, connection: AcceptedConnection): void;
    onEvent(request: IncomingRequest, connection: AcceptedConnection): boolean;
    onOutOfTurn(request: IncomingRequest): void;
  };
  onConnectionClosed(connection: AcceptedConnection): void;
}

/** One caller's connection, and the calls that came over it. */
export class AcceptedConnection implements ServerTransportListener, CallConnection {
  readonly address: Address;
  readonly certificate: PeerCertificate | undefined;
  readonly transport: ServerTransport;
  readonly gate: StartGate;
  private readonly calls = new CallTable<ServerCall>();
  private isDraining = false;
  private ageLimit: NodeJS.Timeout | undefined;

  constructor(
    private readonly host: ConnectionHost,
    socket: Socket,
    connect: (listener: ServerTransportListener) => ServerTransport,
  ) {
    // Read now: a closed socket no longer knows, and a call may outlive it.
    this.address = { host: socket.remoteAddress ?? '', port: socket.remotePort ?? 0 };
    const tls = socket as Partial<TLSSocket>;
    this.certificate = tls.authorized ? tls.getPeerCertificate?.() : undefined;
    this.transport = connect(this);
    this.gate = new StartGate(this.transport);
    const address = formatAddress(this.address);
    channels.connection.publish({ side: 'server', state: 'open', address });
  }

  get hasCalls(): boolean {
    return this.calls.size > 0;
  }

  track(call: ServerCall): void {
    this.calls.add(call);
  }

  forget(call: ServerCall): void {
    this.calls.take(call.id);
    this.transport.onCallEnded?.(call.id);
    this.endIfDrained();
  }

  /** Takes no more calls, and closes after the last answer. */
  drain(reason: GoAwayReason): void {
    this.isDraining = true;
    this.transport.goAway(reason);
    this.endIfDrained();
  }

  /** The jitter keeps clients that connected together from all reconnecting together. */
  drainAtAge(ageMs: number): void {
    const delayMs = Math.min(ageMs * (0.9 + 0.2 * Math.random()), MAX_DURATION_MS);
    this.ageLimit = setTimeout(() => this.drain('max-age'), delayMs).unref();
  }

  hasRoomFor(request: IncomingRequest, kind: ServerCall['kind']): boolean {
    return this.host.dispatcher.hasRoomFor(request, kind);
  }

  onRequest(request: IncomingRequest): void {
    this.host.dispatcher.onRequest(request, this);
    this.endIfDrained();
  }

  onEvent(request: IncomingRequest): boolean {
    const isAdmitted = this.host.dispatcher.onEvent(request, this);
    this.endIfDrained();
    return isAdmitted;
  }

  onOutOfTurn(request: IncomingRequest): void {
    this.host.dispatcher.onOutOfTurn(request);
    this.endIfDrained();
  }

  onDropped(what: string, reason: string): void {
    this.host.log.warn('event', `Dropped ${what} ${formatAddress(this.address)}. ${reason}`);
  }

  onInput(input: Omit<InputFrame, 'type'>): void {
    this.calls.get(input.id)?.input?.onFrame(input);
  }

  onProgress(): void {
    this.gate.advance();
  }

  /** The caller's deadline starts before this side's, so its CANCEL often comes first, and says why. */
  onCancel(id: number, reason?: CancelReason): void {
    this.calls.get(id)?.onCancelledByCaller(reason === 'deadline' ? DEADLINE_PASSED : cancelled());
    this.endIfDrained();
  }

  onClose(error: Error | undefined): void {
    clearTimeout(this.ageLimit);
    const address = formatAddress(this.address);
    const reason = error && describeLinkError(error);
    // A port scan or a TCP health check sends nothing, and is not worth a line.
    if (error instanceof ProtocolError && this.transport.socket.bytesRead > 0) {
      this.host.log.warn('peer', `Closed the connection from ${address}: ${reason}.`);
    }
    for (const call of this.calls.list()) call.onLinkLost();
    this.gate.flush();
    channels.connection.publish({ side: 'server', state: 'closed', address, reason });
    this.host.onConnectionClosed(this);
  }

  private endIfDrained(): void {
    if (this.isDraining && !this.transport.isReceiving && !this.owesAnswer()) this.transport.end();
  }

  /**
   * A stock client's events get no answer, and run on without the connection. Only its closing sends that
   * client elsewhere: one that emits steadily would always have an event running, until the grace period ends.
   */
  private owesAnswer(): boolean {
    if (this.transport.acknowledgesEvents) return this.hasCalls;
    return this.calls.list().some(({ kind }) => kind === 'request');
  }
}
