import type { ClientConnection } from '../../protocol/index.js';
import { now } from '../alarm-clock.js';
import type { Endpoint } from './endpoint.js';

/** Beyond this many patterns, the one that was entered first is forgotten. */
const MAX_PATTERNS = 256;
/** A handler can be added to a running server, so a provider that lacked one is asked again after this. */
const LACK_MS = 10_000;

/** What the providers' answers have shown of one pattern. */
export class PatternEntry {
  /** By connection, since a provider that restarts at the same address may have new code. */
  private readonly lackedAt = new WeakMap<ClientConnection, number>();
  private readonly takers = new WeakSet<Endpoint>();

  isLackedBy({ connection }: Endpoint): boolean {
    const lackedAt = connection && this.lackedAt.get(connection);
    return lackedAt !== undefined && now() - lackedAt < LACK_MS;
  }

  isHandledBy(endpoint: Endpoint): boolean {
    return this.takers.has(endpoint);
  }

  recordLack(endpoint: Endpoint): void {
    this.takers.delete(endpoint);
    if (endpoint.connection) this.lackedAt.set(endpoint.connection, now());
  }

  recordTaken(endpoint: Endpoint): void {
    this.takers.add(endpoint);
    if (endpoint.connection) this.lackedAt.delete(endpoint.connection);
  }
}

/**
 * Which providers have a handler for the patterns that some provider has lacked. It only guides a
 * call that has been told `UNIMPLEMENTED`. A first attempt goes where the balancer says.
 */
export class HandlerDirectory {
  private readonly entries = new Map<string, PatternEntry>();

  entryFor(pattern: string): PatternEntry {
    const { entries } = this;
    const known = entries.get(pattern);
    if (known) return known;
    if (entries.size === MAX_PATTERNS) entries.delete(entries.keys().next().value!);
    const entry = new PatternEntry();
    entries.set(pattern, entry);
    return entry;
  }

  recordTaken(pattern: string, endpoint: Endpoint): void {
    if (this.entries.size > 0) this.entries.get(pattern)?.recordTaken(endpoint);
  }
}
