import { MAX_DURATION_MS } from '../../core/index.js';
import type { CallObserver } from './call-site.js';

/** Keeps the process from exiting while anyone holds it. */
export class ProcessHold {
  private holders = 0;
  private timer: NodeJS.Timeout | undefined;

  /** Holds the process until a call's observer is told of its end. */
  during(observer: CallObserver): CallObserver {
    const letGo = this.take();
    return {
      next: (value) => observer.next(value),
      error(error) {
        letGo();
        observer.error(error);
      },
      complete() {
        letGo();
        observer.complete();
      },
    };
  }

  /** Returns what lets go, to be called once. */
  take(): () => void {
    this.holders++;
    if (this.holders === 1) this.timer = setInterval(() => undefined, MAX_DURATION_MS);
    return () => {
      this.holders--;
      if (this.holders === 0) clearInterval(this.timer);
    };
  }
}
