import { AwakeTimer } from '../awake-timer.js';
import { MAX_CALL_ID } from '../frames/frame.js';

/** A client's own pings, which check a provider's health. */
export class PendingPings {
  private readonly waiting = new Map<number, (isAnswered: boolean) => void>();
  private lastId = 0;

  /** Calls `send` with the ping's number, and resolves to whether it was answered in time. */
  start(timeoutMs: number, send: (id: number) => void): Promise<boolean> {
    return new Promise((resolve) => {
      const id = (this.lastId % MAX_CALL_ID) + 1;
      this.lastId = id;
      const timer = new AwakeTimer(timeoutMs, () => this.waiting.get(id)?.(false));
      this.waiting.set(id, (isAnswered) => {
        timer.clear();
        this.waiting.delete(id);
        resolve(isAnswered);
      });
      send(id);
    });
  }

  onPong(id: number): void {
    this.waiting.get(id)?.(true);
  }

  failAll(): void {
    for (const settle of this.waiting.values()) settle(false);
  }
}
