import type { ClientConnection } from '../../protocol/index.js';
import { type Address, formatAddress } from '../discovery/address.js';
import { now } from '../alarm-clock.js';
import type { CountingProvider } from '../balancing/two-choices.js';
import { EventOrder } from '../calls/events/event-order.js';
import { channels } from '../channels.js';
import { describeLinkError } from '../throttled-log.js';
import { Dialer, type DialListener, type DialSettings } from './dialer.js';
import { Ejection } from './ejection.js';
import type { PingLimit } from './ping-limit.js';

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
  /** A provider has gone silent, and stays in use only for want of another. */
  onLastSilent(): void;
  /** A provider that was silent has answered a call, so it could take another's. */
  onSilenceEnd(): void;
  /** A provider that was silent has answered a ping. */
  onHeard(): void;
  onUp(endpoint: Endpoint, connection: ClientConnection): void;
  onDown(endpoint: Endpoint, error: Error | undefined): void;
  onClosed(endpoint: Endpoint, connection: ClientConnection): void;
  onEjectionChange(endpoint: Endpoint): void;
}

/** Where a provider stood when an attempt timed out, with nothing heard from it meanwhile. */
interface Silence {
  readonly connection: ClientConnection;
  readonly frames: number;
  pingedAt?: number;
}

/** One provider: its connection, and how its calls have gone. */
export class Endpoint implements CountingProvider, DialListener {
  readonly address: string;
  /** The weight that it is registered with; 0 for a standby. */
  listedWeight = 1;
  /** The one that takes calls. It is open, or is opening in place of one that has aged out. */
  connection: ClientConnection | undefined;
  /** When it last came up. A connection that replaces one that has aged out does not count. */
  connectedAt = 0;
  /** The open attempts, streams aside. Each `Attempt` counts itself. */
  calls = 0;
  lastError: Error | undefined;
  /** Whether the first dial has succeeded or failed. */
  hasDialed = false;
  /** The order of the events that are for this provider alone. */
  readonly events = new EventOrder();
  /** The order of the resends of events that went unanswered here. */
  readonly resentEvents = new EventOrder();
  isStopped = false;
  private readonly dialer: Dialer;
  private readonly ejection = new Ejection();
  private probeTimer: NodeJS.Timeout | undefined;
  private isProbing = false;
  /** The latest, unless the provider has answered a call since. */
  private silence: Silence | undefined;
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

  /** Whether a call has timed out in silence, and still nothing has come. */
  get isSilent(): boolean {
    const { silence, connection } = this;
    if (!silence || silence.connection !== connection) return false;
    return connection.framesHeard === silence.frames;
  }

  get isAwaitingWelcome(): boolean {
    return this.dialer.isAwaitingWelcome;
  }

  /** When it was dialled, or pinged for its silence, if the answer is still to come. */
  get awaitedSince(): number | undefined {
    return this.isSilent ? this.silence!.pingedAt : this.dialer.dialingSince;
  }

  start(): void {
    this.dialer.dial();
  }

  hurry(): void {
    this.dialer.hurry();
  }

  dialIfRested(): void {
    this.dialer.dialIfRested();
  }

  /** A provider may be silent only because its one call was slow. It is pinged once for each timeout. */
  pingIfSilent(): void {
    const { silence } = this;
    if (!silence || !this.isSilent || silence.pingedAt !== undefined) return;
    silence.pingedAt = now();
    void silence.connection.ping(this.settings.connectTimeoutMs).then((isAnswered) => {
      if (isAnswered) this.listener.onHeard();
    });
  }

  stop(): void {
    this.isStopped = true;
    clearTimeout(this.probeTimer);
    this.dialer.stop();
    this.endDial();
  }

  recordAnswer(): void {
    if (this.silence) this.endSilence();
    else this.ejection.recordAnswer();
  }

  recordFailure(): void {
    this.ejection.recordFailure();
    this.ejectIfDue();
  }

  /** An attempt has timed out, and nothing at all came from the provider meanwhile. */
  recordSilence(): void {
    const { connection } = this;
    this.silence = connection && { connection, frames: connection.framesHeard };
    this.recordFailure();
    if (this.ejection.isDue) this.listener.onLastSilent();
  }

  ejectIfDue(): void {
    if (this.isStopped || !this.ejection.isDue || !this.listener.canSpare(this)) return;
    this.scheduleProbe();
    this.announceEjection();
  }

  /** Cuts an ejection short if the provider answers a ping, since those that are left do no better. */
  probeNow(): void {
    if (this.isEjected) void this.probe();
  }

  /** Connects if need be, and pings. It only reports, so a short `limit` counts against no provider. */
  async check(limit?: PingLimit): Promise<ProviderHealth> {
    const health = (await this.checkOnce(limit)) ?? (await this.checkOnce(limit));
    return health ?? { address: this.address, state: 'unresponsive' };
  }

  isUrgent(): boolean {
    return this.listener.isUrgent();
  }

  onUp(connection: ClientConnection): void {
    if (!this.connection) this.connectedAt = now();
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

  /**
   * The provider has answered after all, so it had only paused, as for a garbage collection. One
   * that fell silent with it, and still is, can be spared now.
   */
  private endSilence(): void {
    this.silence = undefined;
    if (this.isEjected) this.restore();
    this.ejection.recordAnswer();
    this.listener.onSilenceEnd();
  }

  /**
   * Resolves to undefined if the connection ended before the pong, as when it aged out or this process
   * was paused. That shows nothing of the provider's health.
   */
  private async checkOnce(limit: PingLimit | undefined): Promise<ProviderHealth | undefined> {
    const { address } = this;
    if (!this.connection && !this.isStopped) {
      const dialed = new Promise<true>((resolve) => {
        this.dialWaiters.push(() => resolve(true));
        this.dialer.dial();
      });
      if (limit && !(await limit.race(dialed)))
        return {
          address,
          state: 'down',
          reason: `it did not connect within ${limit.timeoutMs} ms`,
        };
      await dialed;
    }
    const { connection } = this;
    if (!connection) return { address, state: 'down', reason: describeLinkError(this.lastError) };
    const startedAt = now();
    const pinged = connection.ping(limit?.leftMs ?? this.settings.connectTimeoutMs);
    const isAnswered = await (limit?.race(pinged) ?? pinged);
    if (isAnswered)
      return { address, state: this.isEjected ? 'ejected' : 'ready', latencyMs: now() - startedAt };
    return this.connection === connection ? { address, state: 'unresponsive' } : undefined;
  }

  private endDial(): void {
    this.hasDialed = true;
    for (const resolve of this.dialWaiters) resolve();
    this.dialWaiters = [];
  }

  private scheduleProbe(): void {
    clearTimeout(this.probeTimer);
    this.probeTimer = setTimeout(() => void this.probe(), this.ejection.eject()).unref();
  }

  /** Tests an ejected provider with a ping, so that no application's call is put at risk. */
  private async probe(): Promise<void> {
    if (this.isProbing) return;
    this.isProbing = true;
    clearTimeout(this.probeTimer);
    const { latencyMs } = await this.check();
    this.isProbing = false;
    if (this.isStopped || !this.isEjected) return;
    if (latencyMs === undefined) this.scheduleProbe();
    else this.restore();
  }

  private restore(): void {
    clearTimeout(this.probeTimer);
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
