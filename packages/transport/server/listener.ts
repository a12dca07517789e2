import { randomUUID } from 'node:crypto';
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';
import { now } from '../../core/index.js';
import {
  bufferLimitFor,
  NestTcpConnection,
  NO_STORE_ID,
  ReadBudget,
  ServerConnection,
  startsLikeNestTcp,
} from '../../protocol/index.js';
import type { ServerLog } from '../pipeline/server-log.js';
import type { ServerConfig } from './server-options.js';
import { AcceptedConnection, type ConnectionHost } from './accepted-connection.js';
import { createTlsServer } from './tls-server.js';

const MAX_CONNECTIONS = 65_536;
/** How long a drain waits for a peer that is in its TLS handshake, or has sent nothing. */
const SILENT_LINGER_MS = 1000;

/** The listening socket, and the connections that it accepts. */
export class Listener implements ConnectionHost {
  readonly server: Server;
  private readonly connections = new Set<AcceptedConnection>();
  /** Every accepted socket, including those still in a TLS handshake or yet to send a byte. */
  private readonly sockets = new Set<Socket>();
  /** With `acceptNestTcp`, the sockets whose first bytes have yet to show which protocol they speak. */
  private readonly silent = new Set<Socket>();
  /** Until then a drain waits for such sockets, since a stock client's first event may be on its way. */
  private lingerEndsAt = 0;
  private readonly budget: ReadBudget;
  private readonly settings;

  constructor(
    private readonly config: ServerConfig,
    readonly log: ServerLog,
    readonly dispatcher: ConnectionHost['dispatcher'],
  ) {
    const { codecs, heartbeatMs, maxConcurrentCalls, maxMessageBytes } = config;
    this.settings = {
      codecs: codecs.ids,
      heartbeatMs,
      maxConcurrentCalls,
      maxMessageBytes,
      storeId: NO_STORE_ID,
      serverId: randomUUID(),
    };
    this.budget = new ReadBudget(bufferLimitFor(maxMessageBytes));
    const accept = (socket: Socket): void => this.accept(socket);
    this.server = config.tls
      ? createTlsServer({ handshakeTimeout: 3 * heartbeatMs, ...config.tls }, log, accept)
      : createServer(accept);
    this.server.maxConnections = MAX_CONNECTIONS;
    this.server.on('connection', (socket) => {
      this.sockets.add(socket);
      socket.on('close', () => this.sockets.delete(socket));
    });
  }

  get hasConnections(): boolean {
    return this.connections.size > 0 || (this.sockets.size > 0 && now() < this.lingerEndsAt);
  }

  /** Resolves to what was bound: an address, or a socket's path. */
  listen(): Promise<AddressInfo | string> {
    const { host, port, path, backlog, registry } = this.config;
    // The workers of node:cluster would share even a port that is left to the system, and register as one.
    const exclusive = port === 0 && registry !== undefined;
    return new Promise((resolve, reject) => {
      this.server.once('error', reject);
      this.server.listen(path ? { path, backlog } : { host, port, backlog, exclusive }, () => {
        this.server.off('error', reject);
        resolve(this.server.address()!);
      });
    });
  }

  /** Tells every caller, present and future, the identity of the idempotency store. */
  announceStore(storeId: string): void {
    if (storeId === this.settings.storeId) return;
    this.settings.storeId = storeId;
    for (const { transport } of this.connections) transport.announce();
  }

  /** Stops accepting, and asks every caller to go away. */
  drain(): void {
    if (this.server.listening) this.server.close();
    for (const connection of this.connections) connection.drain('closing');
    // Left open, a stock client that connected at its start would give its first event to this provider.
    // The socket is only half closed, so that an event which is on its way is still read.
    for (const socket of this.silent) socket.end();
    if (this.config.acceptNestTcp) this.lingerEndsAt = now() + SILENT_LINGER_MS;
  }

  destroy(): void {
    for (const { transport } of this.connections) transport.destroy();
    for (const socket of this.sockets) socket.destroy();
  }

  onConnectionClosed(connection: AcceptedConnection): void {
    this.connections.delete(connection);
  }

  private accept(socket: Socket): void {
    if (!this.config.acceptNestTcp) return this.open(socket, undefined);
    // A stock client says nothing until its first call, and never pings.
    socket.setKeepAlive(true, 60_000);
    socket.on('error', () => socket.destroy());
    socket.on('close', () => this.silent.delete(socket));
    socket.once('data', (firstBytes: Buffer) => {
      this.silent.delete(socket);
      this.open(socket, firstBytes);
    });
    this.silent.add(socket);
    if (!this.server.listening) socket.end();
  }

  private open(socket: Socket, firstBytes: Buffer | undefined): void {
    const isStock = firstBytes !== undefined && startsLikeNestTcp(firstBytes);
    const isDraining = !this.server.listening;
    // A stock client takes an event for delivered once it has written it, so it is served even now.
    if (isDraining && !isStock) {
      socket.destroy();
      return;
    }
    const { settings, budget } = this;
    const connection = new AcceptedConnection(this, socket, (listener) =>
      isStock
        ? new NestTcpConnection(socket, settings, budget, listener, this.config)
        : new ServerConnection(socket, settings, budget, listener),
    );
    this.connections.add(connection);
    // The stock protocol has no go-away, so closing such a connection could lose a call on its way.
    const { maxConnectionAgeMs } = this.config;
    if (maxConnectionAgeMs !== Infinity && !isStock) connection.drainAtAge(maxConnectionAgeMs);
    if (isDraining) connection.drain('closing');
    if (firstBytes) connection.transport.receive(firstBytes);
  }
}
