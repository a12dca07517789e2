import type { ClientConnection } from '../../protocol/index.js';
import { type Address, formatAddress } from '../discovery/address.js';
import { now } from '../alarm-clock.js';
import type { Provider } from '../balancing/balancer.js';
import { EventOrder } from '../calls/event-order.js';
import { channels } from '../channels.js';
import { describeLinkError } from '../throttled-log.js';
import { Dialer, type DialListener, type DialSettings } from './dialer.js';
import { Ejection } from './ejection.js';

/** One provider's state, as `WireClient.ping` reports it. */
export interface ProviderHealth {
  /** `host:port`. */
  readonly address: string;
  /**
   * `'ready'`: it answered and gets calls. `'ejected'`: it answered, but is left out for failing
   * calls. `'unresponsive'`: it is connected and did not answer. `'down'`: it is not connected.
   */
  readonly state: 'ready' | 'ejected' | 'unresponsive' | 'down';
  /** The round trip, if it answered. */
  readonly latencyMs?: number;
  /** Why it is down. */
  readonly reason?: string;
}

export interface EndpointListener {
  isUrgent(): boolean;
  /** Whether some other provider could take this one's calls. */
  canSpare(endpoint: Endpoint): boolean;
  onUp(endpoint: Endpoint, connection: ClientConnection): void;
  onDown(endpoint: Endpoint, error: Error | undefined): void;
  onClosed(endpoint: Endpoint, connection: ClientConnection): void;
  onEjectionChange(endpoint: Endpoint): void;
}

/** One provider: its connection, and how its calls have gone. */
export class Endpoint implements Provider, DialListener {
  readonly address: string;
  /** The weight that it is registered with; 0 for a standby. */
  listedWeight = 1;
  /** The one that takes calls. It is open, or is opening in place of one that has aged out. */
  connection: ClientConnection | undefined;
  lastError: Error | undefined;
  /** Whether the first dial has succeeded or failed. */
  hasDialed = false;
  /** The order of the events that are for this provider alone. */
  readonly events = new EventOrder();
  isStopped = false;
  private readonly dialer: Dialer;
  private readonly ejection = new Ejection();
  private probeTimer: NodeJS.Timeout | undefined;
  private dialWaiters: (() => void)[] = [];

  constructor(
    target: Address,
    private readonly settings: DialSettings,
    private readonly listener: EndpointListener,
  ) {
    this.address = formatAddress(target);
    this.dialer = new Dialer(target, settings, this);
  }

  /** A standby is registered with weight 0. It only competes with other standbys, which share equally. */
  get weight(): number {
    return this.listedWeight || 1;
  }

  get load(): number {
    return this.connection?.load ?? 0;
  }

  get isEjected(): boolean {
    return this.ejection.isEjected;
  }

  get isAwaitingWelcome(): boolean {
    return this.dialer.isAwaitingWelcome;
  }

  start(): void {
    this.dialer.dial();
  }

  hurry(): void {
    this.dialer.hurry();
  }

  stop(): void {
    this.isStopped = true;
    clearTimeout(this.probeTimer);
    this.dialer.stop();
    this.endDial();
  }

  recordAnswer(): void {
    this.ejection.recordAnswer();
  }

  recordFailure(): void {
    if (this.isStopped) return;
    const isDue = this.ejection.recordFailure();
    if (!isDue || !this.listener.canSpare(this)) return;
    this.scheduleProbe();
    this.announceEjection();
  }

  /** Connects if need be, and pings. */
  async check(): Promise<ProviderHealth> {
    const { address } = this;
    if (!this.connection && !this.isStopped) {
      await new Promise<void>((resolve) => {
        this.dialWaiters.push(resolve);
        this.dialer.dial();
      });
    }
    if (!this.connection)
      return { address, state: 'down', reason: describeLinkError(this.lastError) };
    const startedAt = now();
    if (!(await this.connection.ping(this.settings.connectTimeoutMs))) {
      return { address, state: 'unresponsive' };
    }
    return { address, state: this.isEjected ? 'ejected' : 'ready', latencyMs: now() - startedAt };
  }

  isUrgent(): boolean {
    return this.listener.isUrgent();
  }

  onUp(connection: ClientConnection): void {
    this.connection = connection;
    this.lastError = undefined;
    this.endDial();
    channels.connection.publish({ side: 'client', state: 'open', address: this.address });
    this.listener.onUp(this, connection);
  }

  onReplaced(connection: ClientConnection): void {
    this.connection = connection;
  }

  onDown(error: Error | undefined): void {
    this.connection = undefined;
    this.lastError = error;
    this.endDial();
    this.listener.onDown(this, error);
  }

  onClosed(connection: ClientConnection, error: Error | undefined, wasBusy: boolean): void {
    const reason = error && describeLinkError(error);
    channels.connection.publish({ side: 'client', state: 'closed', address: this.address, reason });
    // Losing a connection counts as one failure, however many calls were on it.
    if (wasBusy) this.recordFailure();
    this.listener.onClosed(this, connection);
  }

  private endDial(): void {
    this.hasDialed = true;
    for (const resolve of this.dialWaiters) resolve();
    this.dialWaiters = [];
  }

  private scheduleProbe(): void {
    this.probeTimer = setTimeout(() => void this.probe(), this.ejection.eject()).unref();
  }

  /** Tests an ejected provider with a ping, so that no application's call is put at risk. */
  private async probe(): Promise<void> {
    const { latencyMs } = await this.check();
    if (this.isStopped) return;
    if (latencyMs === undefined) return this.scheduleProbe();
    this.ejection.restore();
    this.announceEjection();
  }

  private announceEjection(): void {
    channels.ejection.publish({
      state: this.isEjected ? 'ejected' : 'restored',
      address: this.address,
    });
    this.listener.onEjectionChange(this);
  }
}
