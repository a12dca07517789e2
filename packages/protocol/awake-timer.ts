import { performance } from 'node:perf_hooks';

/** A timer that is later than this has been held up by a blocked event loop. */
export const MAX_TIMER_LAG_MS = 20;
const STEPS = 10;

/**
 * A limit on a peer's silence, which a stall of this process does not use up. Node runs the timers that
 * are due before it reads any socket, so a plain timeout would expire with the answer unread. This one
 * waits in steps, and a stall costs it only the step in which it falls. It keeps the process alive.
 */
export class AwakeTimer {
  private readonly stepMs: number;
  private timer: NodeJS.Timeout;

  constructor(
    private leftMs: number,
    private readonly onDue: () => void,
  ) {
    this.stepMs = Math.ceil(leftMs / STEPS);
    this.timer = this.startStep();
  }

  clear(): void {
    clearTimeout(this.timer);
  }

  private startStep(): NodeJS.Timeout {
    const plannedMs = Math.min(this.stepMs, Math.ceil(this.leftMs));
    const dueAt = performance.now() + plannedMs;
    return setTimeout(() => this.endStep(plannedMs, performance.now() - dueAt), plannedMs);
  }

  /** Under a test's fake timers, a step ends early by the clock, and still counts in full. */
  private endStep(plannedMs: number, lateMs: number): void {
    const isOrdinaryLag = lateMs > 0 && lateMs <= MAX_TIMER_LAG_MS;
    this.leftMs -= isOrdinaryLag ? plannedMs + lateMs : plannedMs;
    if (this.leftMs > 0) this.timer = this.startStep();
    else this.onDue();
  }
}
