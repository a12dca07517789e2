import { performance } from 'node:perf_hooks';
import Denque from 'denque';

/** A ping follows each stretch of this many bytes, and its pong confirms them. */
const PING_EVERY_BYTES = 128 * 1024;
const MIN_WINDOW_BYTES = 2 * PING_EVERY_BYTES;
export const MAX_WINDOW_BYTES = 16 * 1024 * 1024;
const MAX_PINGS = 512;
/** The window is this many times what the link is known to hold, so that a faster link is found. */
const GAIN = 1.25;
/**
 * This much of a round trip is the peer at work, and not the link. `MIN_WINDOW_BYTES` already
 * allows for it.
 */
const PEER_MS = 0.3;
/** The bandwidth is the best of this many round trips. */
const ROUNDS = 4;
/**
 * Periods are counted by the wall clock. So connections that share a link probe at the same time,
 * and its queue really empties.
 */
const PROBE_EVERY_MS = 10_000;
/**
 * If the bandwidth falls to this share of its peak, the delay may have risen and left the window
 * too small. It is then probed at once.
 */
const PROBE_BELOW = 0.8;
/** These pings are numbered from here, apart from those that an application asks for. */
export const FIRST_WINDOW_PING = 2 ** 31;

interface Ping {
  readonly id: number;
  readonly sentAt: number;
  readonly sentBytes: number;
  readonly confirmedBytes: number;
  readonly confirmedAt: number;
  readonly onPong: ((roundTripMs: number) => void) | undefined;
}

/**
 * Limits the bulk data that is on its way over one connection. Left alone, the operating system and
 * any proxy would buffer megabytes, and a small call would have to wait behind them all.
 *
 * As in BBR, the window is a little over the link's bandwidth times its delay. The delay shows only when
 * there is no queue, so now and then a probe lets the link run empty, and times one ping.
 */
export class SendWindow {
  private windowBytes = MIN_WINDOW_BYTES;
  private sentBytes = 0;
  private pingedBytes = 0;
  private confirmedBytes = 0;
  /** When the latest pong came, or sending began again with none to wait for. */
  private confirmedAt = 0;
  private pingCount = 0;
  private readonly pings = new Denque<Ping>();
  private delayMs = Infinity;
  /** In bytes a millisecond, for each of the latest round trips. The last is still being measured. */
  private readonly rates = [0];
  private roundEndsAtBytes = 0;
  /** Whether the window has been full in this round trip. If not, a low rate says nothing of the link. */
  private wasFull = false;
  private peakRate = 0;
  private probedInPeriod: number | undefined;
  private isProbing = false;

  constructor(private readonly sendPing: (id: number) => void) {}

  get hasRoom(): boolean {
    return !this.isProbing && this.sentBytes - this.confirmedBytes < this.windowBytes;
  }

  onSent(bytes: number): void {
    this.sentBytes += bytes;
    this.wasFull ||= !this.hasRoom;
    if (this.sentBytes - this.pingedBytes >= PING_EVERY_BYTES) this.ping();
  }

  /** Returns false if too many pings are unanswered. `onPong` is not called if the link is lost. */
  ping(onPong?: (roundTripMs: number) => void): boolean {
    if (this.pings.length >= MAX_PINGS) return false;
    const sentAt = performance.now();
    if (this.pings.length === 0) this.confirmedAt = sentAt;
    const { sentBytes, confirmedBytes, confirmedAt } = this;
    const id = FIRST_WINDOW_PING + (this.pingCount % FIRST_WINDOW_PING);
    this.pingCount++;
    this.pingedBytes = sentBytes;
    this.pings.push({ id, sentAt, sentBytes, confirmedBytes, confirmedAt, onPong });
    this.sendPing(id);
    return true;
  }

  /** A pong confirms everything before its ping, so a peer may answer only the latest. */
  onPong(id: number): void {
    const index = (id - (this.pings.peekFront()?.id ?? 0) + FIRST_WINDOW_PING) % FIRST_WINDOW_PING;
    if (this.pings.peekAt(index)?.id !== id) return;
    const answered = Array.from({ length: index + 1 }, () => this.pings.shift()!);
    const ping = answered[index];
    const time = performance.now();
    const roundTripMs = Math.max(time - ping.sentAt, 0.001);
    this.confirmedBytes = ping.sentBytes;
    this.confirmedAt = time;
    this.delayMs = Math.min(this.delayMs, roundTripMs);
    if (!this.isProbing) this.measure(ping, time);
    if (!this.isProbing) this.probeIfDue();
    for (const { onPong, sentAt } of answered) onPong?.(time - sentAt);
    const bytes = MIN_WINDOW_BYTES + GAIN * this.bandwidth * Math.max(this.delayMs - PEER_MS, 0);
    this.windowBytes = Math.min(bytes, MAX_WINDOW_BYTES);
    this.onSent(0);
  }

  private get bandwidth(): number {
    return Math.max(...this.rates);
  }

  /**
   * Takes a sample of the bandwidth: the bytes that a pong confirms, over the time since the last
   * pong before its ping was sent. The ping's own round trip would give too high a rate, since on a
   * quick link the last ping of a burst is answered at once.
   */
  private measure({ sentBytes, confirmedBytes, confirmedAt }: Ping, time: number): void {
    const { rates } = this;
    const rate = (sentBytes - confirmedBytes) / Math.max(time - confirmedAt, 0.001);
    const last = rates.length - 1;
    rates[last] = Math.max(rates[last], rate);
    if (sentBytes <= this.roundEndsAtBytes) return;
    this.roundEndsAtBytes = this.sentBytes;
    if (this.wasFull) rates.push(0);
    if (rates.length > ROUNDS + 1) rates.shift();
    this.wasFull = !this.hasRoom;
    this.peakRate = Math.max(this.peakRate, this.bandwidth);
  }

  private probeIfDue(): void {
    const period = Math.floor(Date.now() / PROBE_EVERY_MS);
    this.probedInPeriod ??= period;
    const isDue = period !== this.probedInPeriod && this.wasFull;
    if (!isDue && this.bandwidth >= PROBE_BELOW * this.peakRate) return;
    const onDelay = (roundTripMs: number): void => {
      this.delayMs = roundTripMs;
      this.peakRate = this.bandwidth;
      this.roundEndsAtBytes = this.sentBytes;
      this.isProbing = false;
    };
    this.probedInPeriod = period;
    // The first pong says that the link is empty, and the second is timed.
    this.isProbing = this.ping(() => {
      this.isProbing = this.ping(onDelay);
    });
  }
}
