import type { Cluster } from 'ioredis';
import { now } from '../core/index.js';

/** How often one operation is let through to a server that is not answering, to see if it is back. */
const PROBE_INTERVAL_MS = 250;
/** An operation that has timed out stays in ioredis's queue. With this many there, even releases stop. */
const MAX_OVERDUE = 50_000;
/**
 * Probes then become rare, but never stop. With `autoResendUnfulfilledCommands: false`, ioredis 5 drops its
 * queue as it reconnects, and settles nothing in it. So only a probe can show that the server is back.
 */
const PROBE_INTERVAL_WHEN_FULL_MS = 5000;

/**
 * A circuit breaker for one Redis server.
 *
 * Suppose that Redis freezes. The first operation times out after `timeoutMs`. Without a breaker, so
 * would each later one, holding its call and its memory for all that time. With it they fail at once,
 * apart from one probe every 250 ms. As soon as any operation succeeds, even one that had timed out,
 * all are let through again.
 */
export class Breaker {
  /** How many operations have timed out, and are still waiting in ioredis. */
  private overdue = 0;
  /** When the next probe may go, on the `now()` clock. It is 0 while the server answers. */
  private probeAt = 0;

  get isHealthy(): boolean {
    return this.overdue === 0 && this.probeAt === 0;
  }

  /** False from the first late answer on, since a claim that has landed late must be released. */
  get isFull(): boolean {
    return this.probeAt !== 0 && this.overdue >= MAX_OVERDUE;
  }

  mayTry(): boolean {
    if (this.probeAt === 0) return true;
    if (now() < this.probeAt) return false;
    this.scheduleProbe();
    return true;
  }

  onOverdue(): void {
    this.overdue++;
    this.scheduleProbe();
  }

  /** ioredis has at last resolved or rejected an operation. */
  onSettled(wasOverdue: boolean, hasFailed: boolean): void {
    if (wasOverdue && this.overdue > 0) this.overdue--;
    if (hasFailed) return;
    this.probeAt = 0;
    // Redis answers in order. So after an answer in time, what is still overdue is what ioredis has dropped.
    if (!wasOverdue) this.overdue = 0;
  }

  private scheduleProbe(): void {
    const isAtBound = this.overdue >= MAX_OVERDUE;
    this.probeAt = now() + (isAtBound ? PROBE_INTERVAL_WHEN_FULL_MS : PROBE_INTERVAL_MS);
  }
}

/** The address of the master that has a key, as far as the client knows. */
export function masterOf(cluster: Cluster, key: string): string {
  const prefixed = (cluster.options.keyPrefix ?? '') + key;
  // If a key has a part in braces, as in `nestwire:{7}:epoch`, only that part decides its slot.
  const hashed = /^[^{]*\{([^}]+)\}/.exec(prefixed)?.[1] ?? prefixed;
  // CRC-16/XMODEM, as the cluster specification has it.
  let crc = 0;
  for (const byte of Buffer.from(hashed)) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  return cluster.slots[crc % 16_384]?.[0] ?? '';
}
