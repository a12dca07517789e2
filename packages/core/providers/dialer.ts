import { connect as connectTcp, isIP, type OnReadOpts, type Socket } from 'node:net';
import { type ConnectionOptions, connect as connectTls } from 'node:tls';
import {
  AwakeTimer,
  CAUSES_OF_EARLY_CLOSE,
  CAUSES_OF_NO_WELCOME,
  ClientConnection,
  type PeerSettings,
  ProtocolError,
} from '../../protocol/index.js';
import type { Address } from '../discovery/address.js';
import { now } from '../alarm-clock.js';
import { type Backoff, backoffMs } from '../backoff.js';
import { OwnContext } from '../calls/own-context.js';

const RECONNECT: Backoff = { firstMs: 50, maxMs: 5000 };
/** The pause between dials while a call is waiting for one. */
const HURRIED: Backoff = { firstMs: 50, maxMs: 250 };
/** A connection that lasted this long was a success, and the next one is dialled without delay. */
const STABLE_MS = 1000;
/** A server that retires connections for their age sooner than this is broken, and is dialled with backoff. */
const MIN_AGE_MS = 20;

export interface DialSettings extends PeerSettings {
  readonly checksum: boolean;
  readonly tls: ConnectionOptions | undefined;
  readonly connectTimeoutMs: number;
  /** Whether an open connection keeps the process from exiting. */
  readonly keepsProcessAlive: boolean;
  /** Takes the place of TCP. */
  readonly openSocket?: () => Socket;
}

export interface DialListener {
  /** Whether any call is waiting for a connection. */
  isUrgent(): boolean;
  onUp(connection: ClientConnection): void;
  /** The connection has aged out, and this one takes calls in its place while it opens. */
  onReplaced(connection: ClientConnection): void;
  /** There is no connection to take calls: a dial failed, or the connection retired or closed. */
  onDown(error: Error | undefined): void;
  /** A connection that had opened has closed. `wasBusy` if calls were lost with it. */
  onClosed(connection: ClientConnection, error: Error | undefined, wasBusy: boolean): void;
}

/** Keeps one connection to one address open, dialling again with jittered backoff. */
export class Dialer {
  /** The connection being opened or in use. Retired ones finish on their own. */
  private current: ClientConnection | undefined;
  /**
   * Sockets are opened in this async context. One that was opened in a caller's context would keep
   * that caller's request in memory for as long as it stayed open.
   */
  private readonly context = new OwnContext('WireDialer');
  private isOpen = false;
  private failures = 0;
  private downAt = 0;
  private dialedAt = 0;
  private dialTimer: NodeJS.Timeout | undefined;
  private connectTimer: AwakeTimer | undefined;
  private dialAt = Infinity;
  private isStopped = false;

  constructor(
    private readonly address: Address,
    private readonly settings: DialSettings,
    private readonly listener: DialListener,
  ) {}

  get isAwaitingWelcome(): boolean {
    return this.current?.isAwaitingWelcome === true;
  }

  /** When the dial that is under way began. Undefined if there is none. */
  get dialingSince(): number | undefined {
    return this.current && !this.isOpen ? this.dialedAt : undefined;
  }

  /** Dials now, unless a connection is open or opening. */
  dial(): void {
    if (this.current || this.isStopped) return;
    clearTimeout(this.dialTimer);
    this.dialAt = Infinity;
    this.dialedAt = now();
    try {
      this.context.runInAsyncScope(() => this.connect());
    } catch (error) {
      // Node throws at once for TLS options that it cannot use.
      this.down(error as Error);
    }
  }

  /** Cuts a long backoff short, because a call is waiting. */
  hurry(): void {
    if (!this.current && this.dialAt - this.downAt > HURRIED.maxMs) this.schedule(HURRIED);
  }

  /** Dials now, unless a dial has only just failed. So a flood of calls makes no flood of dials. */
  dialIfRested(): void {
    if (now() - this.downAt >= HURRIED.maxMs) this.dial();
  }

  /** Dials no more. An open connection closes when its calls are done. */
  stop(): void {
    this.isStopped = true;
    clearTimeout(this.dialTimer);
    if (this.isOpen) this.current?.retire();
    else this.current?.destroy();
  }

  private replace(old: ClientConnection): void {
    this.current = undefined;
    this.isOpen = false;
    this.failures = 0;
    this.dial();
    const replacement = this.current as ClientConnection | undefined;
    replacement?.replace(old);
    if (replacement) this.listener.onReplaced(replacement);
  }

  private connect(): void {
    const { connectTimeoutMs } = this.settings;
    let openedAt: number | undefined;
    // Runs when the connection retires and again when it closes. Only the first time counts.
    const leave = (error?: Error): void => {
      if (this.current !== connection) return;
      this.connectTimer?.clear();
      const ageMs = now() - (openedAt ?? Infinity);
      if (connection.isAgedOut && ageMs >= MIN_AGE_MS && !this.isStopped)
        return this.replace(connection);
      if (ageMs >= STABLE_MS) this.failures = -1;
      this.down(error);
    };
    const connection: ClientConnection = new ClientConnection(
      (onread) => this.settings.openSocket?.() ?? this.openSocket(onread),
      this.settings,
      {
        onOpen: () => {
          this.connectTimer?.clear();
          openedAt = now();
          this.isOpen = true;
          this.listener.onUp(connection);
        },
        onRetire: leave,
        onClose: (error) => {
          const wasBusy = connection.load > 0;
          leave(error ?? (openedAt === undefined ? closedEarly() : undefined));
          if (openedAt !== undefined) this.listener.onClosed(connection, error, wasBusy);
        },
      },
    );
    this.current = connection;
    if (!this.settings.keepsProcessAlive) connection.socket.unref();
    this.connectTimer = new AwakeTimer(connectTimeoutMs, () => {
      const problem = connection.socket.connecting
        ? `it did not connect within ${connectTimeoutMs} ms`
        : `it did not shake hands within ${connectTimeoutMs} ms; ${CAUSES_OF_NO_WELCOME}`;
      connection.destroy(new ProtocolError(problem));
    });
  }

  private openSocket(onread: OnReadOpts): Socket {
    const { host, port } = this.address;
    const { tls } = this.settings;
    const target: { path: string } | Address = port === 0 ? { path: host } : { host, port };
    if (!tls) return connectTcp({ ...target, onread });
    const options = {
      servername: isIP(host) || port === 0 ? undefined : host,
      ...tls,
      ...target,
      onread,
    };
    return connectTls(options);
  }

  private down(error: Error | undefined): void {
    this.current = undefined;
    this.isOpen = false;
    this.failures++;
    this.downAt = now();
    this.schedule(this.listener.isUrgent() ? HURRIED : RECONNECT);
    this.listener.onDown(error);
  }

  private schedule(backoff: Backoff): void {
    clearTimeout(this.dialTimer);
    if (this.isStopped) return;
    this.dialAt = this.downAt + (this.failures > 0 ? backoffMs(backoff, this.failures) : 0);
    this.dialTimer = setTimeout(() => this.dial(), Math.max(this.dialAt - now(), 0)).unref();
  }
}

function closedEarly(): ProtocolError {
  return new ProtocolError(
    `it closed during the handshake; check the port: ${CAUSES_OF_EARLY_CLOSE}`,
  );
}
