import { performance } from 'node:perf_hooks';

const SILENT_INTERVALS = 3;
/** A peer cannot make this side wake more often than this. */
const MIN_PEER_INTERVAL_MS = 100;
/**
 * A ping goes out after a whole tick with no traffic, which can be nearly two ticks after the last of
 * it. With two ticks to an interval, a link is therefore never quiet for longer than an interval.
 */
const TICKS_PER_INTERVAL = 2;
const MAX_TICK_MS = 30_000;
/** A pause of this process for this many ticks may have made the peer give up on the link. */
const RISKY_PAUSE_TICKS = 3;
const MIN_RISKY_PAUSE_MS = 400;
/**
 * After a freeze this long, requests waiting in the socket may have outlived the records that
 * would recognise them as duplicates, so they must not be read.
 */
const MAX_FREEZE_MS = 120_000;

export interface HeartbeatListener {
  /** The link has been quiet in one direction for a tick. */
  onQuiet(): void;
  /** This process has not run for so long that the peer may have closed the link. */
  onPaused?(): void;
  /** Why the peer may be silent, where there are likelier causes than a blocked event loop. */
  explainSilence?(): string | undefined;
  onDead(reason: string): void;
}

/**
 * Tells a live link from a dead one. It counts ticks instead of reading a clock, so a stall of
 * this process is not blamed on the peer.
 */
export class Heartbeat {
  private tickMs: number;
  private timer: NodeJS.Timeout;
  private lastTickAt = performance.now();
  /**
   * When this process last ran, by the wall clock. Unlike `performance.now()`, that goes on while a
   * machine is suspended.
   */
  private awakeAt = Date.now();
  private pause: { readonly ms: number; readonly endedAt: number } | undefined;
  private silentMs = 0;
  private hasHeard = false;
  private hasSent = false;

  constructor(
    private readonly intervalMs: number,
    private readonly listener: HeartbeatListener,
  ) {
    this.tickMs = Math.min(intervalMs / TICKS_PER_INTERVAL, MAX_TICK_MS);
    this.timer = this.startTimer();
  }

  /** Speeds up for a peer that wants to hear from this side more often. */
  matchPeer(peerIntervalMs: number): void {
    const wantedMs = Math.max(peerIntervalMs, MIN_PEER_INTERVAL_MS) / TICKS_PER_INTERVAL;
    if (wantedMs >= this.tickMs) return;
    this.tickMs = wantedMs;
    this.stop();
    this.timer = this.startTimer();
  }

  heard(): void {
    this.hasHeard = true;
  }

  sent(): void {
    this.hasSent = true;
  }

  /** Declares the link dead, and returns true, if this process has just woken from a long freeze. */
  checkFrozen(): boolean {
    const gapMs = performance.now() - this.lastTickAt;
    if (gapMs <= MAX_FREEZE_MS) return false;
    this.listener.onDead(`this process was frozen for ${Math.round(gapMs / 1000)} s`);
    return true;
  }

  /** Tells the listener if this process has just woken from a risky pause. */
  checkPaused(): void {
    const time = Date.now();
    const ms = time - this.awakeAt;
    if (ms < Math.max(RISKY_PAUSE_TICKS * this.tickMs, MIN_RISKY_PAUSE_MS)) return;
    this.awakeAt = time;
    this.pause = { ms, endedAt: time };
    this.listener.onPaused?.();
  }

  /** Why the peer has probably closed the link, if this process has lately been paused. */
  explainClose(): string | undefined {
    this.checkPaused();
    const { pause } = this;
    if (!pause || Date.now() - pause.endedAt > Math.max(this.tickMs, MIN_RISKY_PAUSE_MS))
      return undefined;
    return `it closed after this process was blocked or suspended for ${pause.ms} ms; to ride that out, raise heartbeatMs on both sides`;
  }

  stop(): void {
    clearInterval(this.timer);
  }

  private startTimer(): NodeJS.Timeout {
    return setInterval(() => this.tick(), this.tickMs).unref();
  }

  private tick(): void {
    if (this.checkFrozen()) return;
    this.checkPaused();
    this.awakeAt = Date.now();
    this.lastTickAt = performance.now();
    this.silentMs = this.hasHeard ? 0 : this.silentMs + this.tickMs;
    const isQuiet = !this.hasHeard || !this.hasSent;
    this.hasHeard = false;
    this.hasSent = false;
    if (this.silentMs >= SILENT_INTERVALS * this.intervalMs) {
      const advice =
        this.listener.explainSilence?.() ??
        'if its event loop can be blocked for so long, raise heartbeatMs';
      this.listener.onDead(`it was silent for ${this.silentMs} ms; ${advice}`);
    } else if (isQuiet) {
      this.listener.onQuiet();
    }
  }
}
