import Denque from 'denque';
import type { ResourceKind } from './families.js';
import { Heap } from './heap.js';

interface Job {
  workMs: number;
  /** It is dropped if it is still waiting then. */
  startBy: number;
  /** The value of `Resource.servedMs` at which it ends. */
  due: number;
  onEnd(time: number): void;
}

/** What calls wait for, on a virtual clock. Like most databases, it finishes work whose caller has gone. */
export class Resource {
  /** When the next job ends. */
  nextAt = Infinity;
  private readonly running = new Heap<Job>();
  private readonly waiting = new Denque<Job>();
  /** The work done so far for a job that had always been running. */
  private servedMs = 0;
  private time = 0;
  private speed = 1;
  /** The work that each running job gets in a millisecond. */
  private rate = 1;

  constructor(
    private readonly kind: ResourceKind,
    private readonly slots: number,
  ) {}

  add(time: number, workMs: number, startBy: number, onEnd: Job['onEnd']): void {
    this.waiting.push({ workMs, startBy, due: 0, onEnd });
    this.update(time);
  }

  setSpeed(time: number, speed: number): void {
    this.speed = speed;
    this.update(time);
  }

  endNext(): void {
    const time = this.nextAt;
    const job = this.running.takeFirst();
    this.update(time);
    job.onEnd(time);
  }

  private update(time: number): void {
    const { running, waiting } = this;
    this.servedMs += (time - this.time) * this.rate;
    this.time = time;
    const room = this.kind === 'pool' ? this.slots : Infinity;
    while (waiting.length > 0 && running.size < room) {
      const job = waiting.shift()!;
      if (job.startBy < time) continue;
      job.due = this.servedMs + job.workMs;
      running.add(job);
    }
    this.rate = this.speed * Math.min(1, this.slots / Math.max(running.size, 1));
    const leftMs = Math.max(running.firstDue - this.servedMs, 0);
    this.nextAt = this.rate > 0 ? time + leftMs / this.rate : Infinity;
  }
}
