import {
  AwakeTimer,
  CAUSES_OF_NO_WELCOME,
  type ClientConnection,
  type Failure,
} from '../../protocol/index.js';
import { formatAddress } from '../discovery/address.js';
import type { Discovery } from '../discovery/discovery.js';
import type { ServiceInstance } from '../discovery/registry.js';
import { describeLinkError } from '../throttled-log.js';
import type { DialSettings } from './dialer.js';
import { Endpoint, type EndpointListener, type ProviderHealth } from './endpoint.js';
import { HandlerDirectory } from './handler-directory.js';
import { type PingOptions, startPingLimit } from './ping-limit.js';

/** How long the first provider to connect waits for the rest, so that it does not get every call. */
const WARM_UP_MS = 100;

export interface Waiter {
  /** A provider has come or gone, or the pool has closed. The waiter is off the list. */
  onPoolChange(): void;
}

export interface PoolListener {
  onConnect(address: string): void;
  onClose(address: string): void;
  onLinkError(address: string, error: Error, isRepeat: boolean): void;
  onEjectionChange(address: string, isEjected: boolean): void;
  onRegistryError(error: unknown): void;
  /** Whether any provider is connected. */
  onAvailability(isAvailable: boolean): void;
}

/**
 * The providers of one service, each with a connection. It follows the registry: a provider that
 * appears is dialled, and one that is withdrawn finishes its calls and is dropped. A call that
 * finds no provider connected becomes a `Waiter`, and is woken at each change.
 */
export class ProviderPool implements EndpointListener {
  /** Every provider that can take a call. */
  connected: readonly Endpoint[] = [];
  /** Those of them that first attempts go to: not ejected and no standby, if there are any such. */
  preferred: readonly Endpoint[] = [];
  readonly handlers = new HandlerDirectory();
  isClosed = false;
  private readonly endpoints = new Map<string, Endpoint>();
  /** Open connections, retired ones too. */
  private readonly connections = new Set<ClientConnection>();
  private readonly failing = new WeakSet<Endpoint>();
  private waiters = new Set<Waiter>();
  private isListEmpty = false;
  private isWarm = false;
  private warmUpTimer: AwakeTimer | undefined;

  constructor(
    private readonly discovery: Discovery,
    private readonly settings: DialSettings,
    private readonly listener: PoolListener,
  ) {}

  /** How many providers are known, connected or not. */
  get size(): number {
    return this.endpoints.size;
  }

  /** Every known provider, connected or not. */
  list(): Endpoint[] {
    return [...this.endpoints.values()];
  }

  start(): void {
    this.discovery.start(
      (instances, isCertain) => this.update(instances, isCertain),
      (error) => this.listener.onRegistryError(error),
    );
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.warmUpTimer?.clear();
    for (const endpoint of this.endpoints.values()) endpoint.stop();
    for (const connection of this.connections) connection.abandon();
    this.wake();
    await this.discovery.close();
  }

  wait(waiter: Waiter): void {
    if (this.waiters.size === 0) for (const endpoint of this.endpoints.values()) endpoint.hurry();
    this.waiters.add(waiter);
  }

  stopWaiting(waiter: Waiter): void {
    this.waiters.delete(waiter);
  }

  /** Resolves to whether `condition` came to hold within `limitMs`. */
  until(
    condition: () => boolean,
    limitMs: number = this.settings.connectTimeoutMs,
  ): Promise<boolean> {
    return new Promise((resolve) => {
      const finish = (): void => {
        timer.clear();
        this.stopWaiting(waiter);
        resolve(condition());
      };
      const waiter: Waiter = {
        onPoolChange: () => {
          if (this.isClosed || condition()) finish();
          else this.wait(waiter);
        },
      };
      const timer = new AwakeTimer(limitMs, finish);
      waiter.onPoolChange();
    });
  }

  async check(options?: PingOptions | number): Promise<ProviderHealth[]> {
    const limit = startPingLimit(options);
    const discovered = this.until(() => this.discovery.hasAnswered, limit?.timeoutMs);
    await (limit?.race(discovered) ?? discovered);
    const health = await Promise.all(this.list().map((endpoint) => endpoint.check(limit)));
    limit?.clear();
    return health;
  }

  /** Why no provider could be had, of all or of those in `among`. */
  explainUnavailable(among: readonly Endpoint[] = this.list()): Failure {
    const failure = { code: 'UNAVAILABLE', outcome: 'not-run' } as const;
    if (among.length === 0) return { ...failure, message: this.discovery.explainAbsence() };
    const cause = among.find(({ lastError }) => lastError)?.lastError;
    const reason = this.describeDialProblem(among) ?? 'no answer';
    return {
      ...failure,
      cause,
      message: `No provider could be reached within ${this.settings.connectTimeoutMs} ms (${reason}). Check that one is running at the configured address.`,
    };
  }

  /** What has gone wrong with dialling so far, if anything is known. */
  describeDialProblem(among: readonly Endpoint[] = this.list()): string | undefined {
    const error = among.find(({ lastError }) => lastError)?.lastError;
    if (error) return describeLinkError(error);
    // A call can run out of time before the first dial does.
    if (!among.some(({ isAwaitingWelcome }) => isAwaitingWelcome)) return undefined;
    return `it has not answered the handshake; ${CAUSES_OF_NO_WELCOME}`;
  }

  isUrgent(): boolean {
    return this.waiters.size > 0;
  }

  canSpare(endpoint: Endpoint): boolean {
    return this.connected.some(
      (other) => other !== endpoint && !other.isEjected && !other.isSilent,
    );
  }

  onLastSilent(): void {
    for (const endpoint of this.connected) endpoint.probeNow();
  }

  onSilenceEnd(): void {
    for (const endpoint of this.connected) endpoint.ejectIfDue();
  }

  onHeard(): void {
    this.wake();
  }

  onUp(endpoint: Endpoint, connection: ClientConnection): void {
    this.connections.add(connection);
    this.failing.delete(endpoint);
    if (!this.isWarm) this.warmUpTimer ??= new AwakeTimer(WARM_UP_MS, () => this.refresh(true));
    this.refresh();
    this.listener.onConnect(endpoint.address);
  }

  onDown(endpoint: Endpoint, error: Error | undefined): void {
    if (this.isListEmpty) this.remove(endpoint);
    this.refresh();
    if (error && !this.isClosed && this.endpoints.get(endpoint.address) === endpoint) {
      this.listener.onLinkError(endpoint.address, error, this.failing.has(endpoint));
      this.failing.add(endpoint);
    }
  }

  onClosed(endpoint: Endpoint, connection: ClientConnection): void {
    this.connections.delete(connection);
    this.listener.onClose(endpoint.address);
  }

  onEjectionChange(endpoint: Endpoint): void {
    this.refresh();
    this.listener.onEjectionChange(endpoint.address, endpoint.isEjected);
  }

  private update(instances: readonly ServiceInstance[], isCertain: boolean): void {
    if (this.isClosed) return;
    const listed = new Map(instances.map((instance) => [formatAddress(instance), instance]));
    const added: Endpoint[] = [];
    let isChanged = this.size === 0;
    for (const [address, instance] of listed) {
      let endpoint = this.endpoints.get(address);
      if (!endpoint) {
        endpoint = new Endpoint(instance, this.settings, this);
        this.endpoints.set(address, endpoint);
        added.push(endpoint);
      }
      isChanged ||= endpoint.listedWeight !== instance.weight;
      endpoint.listedWeight = instance.weight;
    }
    this.isListEmpty = listed.size === 0 && !isCertain;
    for (const endpoint of this.endpoints.values()) {
      if (listed.has(endpoint.address) || this.isKeptUnlisted(endpoint)) continue;
      this.remove(endpoint);
      isChanged = true;
    }
    for (const endpoint of added) endpoint.start();
    if (isChanged) this.refresh();
  }

  /**
   * An empty list is more often a registry's fault than the truth. So the providers that are still
   * connected are kept, until their connections close. But one may have crashed, and come back at its
   * address with another version or group, which the registry then lists.
   */
  private isKeptUnlisted({ address, connection }: Endpoint): boolean {
    return this.isListEmpty && connection !== undefined && !this.discovery.lists(address);
  }

  private remove(endpoint: Endpoint): void {
    if (this.endpoints.get(endpoint.address) !== endpoint) return;
    this.endpoints.delete(endpoint.address);
    endpoint.stop();
  }

  private refresh(isWarmUpOver: boolean = false): void {
    const all = this.list();
    this.isWarm ||= isWarmUpOver || (all.length > 0 && all.every(({ hasDialed }) => hasDialed));
    if (this.isWarm) {
      this.warmUpTimer?.clear();
      this.connected = all.filter(({ connection }) => connection);
      this.preferred = lowestRanked(this.connected, standingOf);
    }
    // Waiting events go first, or one that the app emits on seeing the new status would overtake them.
    this.wake();
    if (this.isWarm) this.listener.onAvailability(this.connected.length > 0);
  }

  private wake(): void {
    const { waiters } = this;
    this.waiters = new Set();
    for (const waiter of waiters) waiter.onPoolChange();
  }
}

/** How unwelcome a provider is: 0 if healthy, 1 if a standby, 2 if ejected, and 3 if both. */
export function standingOf(endpoint: Endpoint): number {
  return (endpoint.isEjected ? 2 : 0) + (endpoint.listedWeight === 0 ? 1 : 0);
}

/** The endpoints that share the lowest rank. A rank of `Infinity` rules one out. */
export function lowestRanked(
  endpoints: readonly Endpoint[],
  rankOf: (endpoint: Endpoint) => number,
): Endpoint[] {
  const ranks = endpoints.map(rankOf);
  const lowest = Math.min(...ranks);
  return lowest === Infinity ? [] : endpoints.filter((_, index) => ranks[index] === lowest);
}
