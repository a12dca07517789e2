import type { KeyObject } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { JWSHeaderParameters } from 'jose' with { 'resolution-mode': 'import' };
import { now } from '../../transport/index.js';
import type { AuthConfig } from '../auth-options.js';
import type { Outages } from '../outages.js';
import type { KeyFinder, KeyServer } from './key-server.js';
import type { KeySource } from './key-source.js';

/** After a failed fetch there is no other for this long, however many calls come. */
const RETRY_AFTER_MS = 1000;
/**
 * During an outage, calls wait this long for a new fetch before stale keys serve them. A server that
 * is back has usually answered by then, so a key that it has withdrawn is refused at once.
 */
const PATIENCE_MS = 250;

interface FetchedKeys {
  readonly find: KeyFinder;
  readonly generation: number;
  /** By the wall clock, which goes on while a machine is suspended. */
  readonly fetchedAtMs: number;
  /** Whether a fetch has failed since these keys passed `jwksCacheMs`. */
  isServerDown: boolean;
}

/**
 * Keeps the keys of a key server. Nothing is fetched until the first token comes, so an app starts
 * even while its issuer is down. They are fetched again when they are older than `jwksCacheMs`, or a
 * token names an unknown key. All calls share one fetch.
 *
 * For `jwksStaleMs` after that the keys are stale, and serve only once a fetch has failed: a server
 * that is just slow may be about to withdraw one. So a server that hangs holds calls up for one
 * timeout. From then on it is asked in the background, and its first key set ends the outage.
 */
export class RemoteKeySource implements KeySource {
  private keys: FetchedKeys | undefined;
  private fetching: { readonly done: Promise<void>; readonly patientUntil: number } | undefined;
  private failure: { readonly error: unknown; readonly retryAt: number } | undefined;
  private warnedOf: unknown;

  constructor(
    private readonly server: KeyServer,
    private readonly config: AuthConfig,
    private readonly outages: Outages,
  ) {}

  get generation(): number {
    return this.keys && this.canServeAtOnce(this.keys) ? this.keys.generation : NaN;
  }

  async keysFor(header: JWSHeaderParameters): Promise<KeyObject[]> {
    if (!this.keys || !this.canServeAtOnce(this.keys)) await this.renew();
    const found = await this.keys!.find(header);
    return found.length === 0 && (await this.reload()) ? this.keys!.find(header) : found;
  }

  async reload(): Promise<boolean> {
    const { keys } = this;
    // In an outage an unknown key may be the issuer's new one, so its token gets 503 and not 401.
    if (!keys || (!keys.isServerDown && ageOf(keys) < this.config.jwksCooldownMs)) return false;
    await this.fetch();
    return true;
  }

  private canServeAtOnce(keys: FetchedKeys): boolean {
    if (ageOf(keys) < this.config.jwksCacheMs) return true;
    if (!this.canServeStale()) return false;
    return this.fetching ? now() >= this.fetching.patientUntil : now() < this.failure!.retryAt;
  }

  private canServeStale(): boolean {
    return this.keys?.isServerDown === true && this.staleMsLeft(this.keys) > 0;
  }

  private staleMsLeft(keys: FetchedKeys): number {
    return this.config.jwksCacheMs + this.config.jwksStaleMs - ageOf(keys);
  }

  /** Resolves when there are new keys, or stale ones that may serve. */
  private async renew(): Promise<void> {
    const fetched = this.fetch();
    try {
      if (this.fetching && this.canServeStale()) {
        await Promise.race([fetched, sleep(Math.max(0, this.fetching.patientUntil - now()))]);
        if (this.canServeStale()) return;
      }
      await fetched;
    } catch (error) {
      this.noteOutage(error);
      if (!this.canServeStale()) throw error;
    }
  }

  /** Joins the fetch that is under way, or starts one. Just after a failure, it repeats that. */
  private async fetch(): Promise<void> {
    if (this.failure && now() < this.failure.retryAt) throw this.failure.error;
    this.fetching ??= { done: this.read(), patientUntil: now() + PATIENCE_MS };
    await this.fetching.done;
  }

  private async read(): Promise<void> {
    try {
      const find = await this.server.read();
      const generation = (this.keys?.generation ?? 0) + 1;
      this.keys = { find, generation, fetchedAtMs: Date.now(), isServerDown: false };
    } catch (error) {
      this.failure = { error, retryAt: now() + RETRY_AFTER_MS };
      this.noteOutage(error);
      throw error;
    } finally {
      this.fetching = undefined;
    }
  }

  /** Lets keys that are past `jwksCacheMs` serve, and warns of it once for each failed fetch. */
  private noteOutage(error: unknown): void {
    const { keys } = this;
    if (!keys || ageOf(keys) < this.config.jwksCacheMs || this.staleMsLeft(keys) <= 0) return;
    if (keys.isServerDown && error === this.warnedOf) return;
    keys.isServerDown = true;
    this.warnedOf = error;
    this.outages.warnOfStaleKeys(this.server.name, this.staleMsLeft(keys), error);
  }
}

function ageOf(keys: FetchedKeys): number {
  return Date.now() - keys.fetchedAtMs;
}
