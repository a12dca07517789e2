import { heapBudget, NO_WEIGHT, type Weight } from './heap-budget.js';

/** An upload does not wait for others whose values come to as little as this. */
const LIGHT_WORK_BYTES = heapBudget.limitBytes / 16;

/**
 * Counts the value that an upload's handler has read last, which it keeps until it has the next one.
 *
 * A running call cannot be refused. So if 16 imports each send a page that takes 64 MB once decoded,
 * those that do not fit wait, still encoded. They wait only while other uploads are at work on heavy
 * values, so they never all wait for each other, nor for a request that is waiting for them.
 */
export class InputShare {
  /** What the latest values weigh, of all the uploads that are not waiting. */
  private static allWorkingBytes = 0;
  private workingBytes = 0;
  private weight = NO_WEIGHT;

  /** Counts a value in place of the last. If there is no room, it returns false, and `wait` is next. */
  tryTake(codecId: number, payload: Buffer): boolean {
    const next = heapBudget.weigh(codecId, payload);
    const isAlone = InputShare.allWorkingBytes - this.workingBytes <= LIGHT_WORK_BYTES;
    // The chunks of a file are views of their payloads, and add next to nothing.
    const addsLittle = next.bytes <= Math.max(this.workingBytes, payload.length);
    if (!isAlone && !addsLittle && !heapBudget.hasRoomFor(next, this.weight)) return false;
    this.replace(next);
    return true;
  }

  /** Resolves when it is worth trying again. */
  wait(): Promise<void> {
    this.setWorking(0);
    return heapBudget.wait();
  }

  stopWaiting(): void {
    heapBudget.wake();
  }

  release(): void {
    this.replace(NO_WEIGHT);
  }

  private replace(weight: Weight): void {
    heapBudget.count(this.weight, -1);
    heapBudget.count(weight, 1);
    this.weight = weight;
    this.setWorking(weight.isScanned ? weight.bytes : 0);
  }

  private setWorking(bytes: number): void {
    InputShare.allWorkingBytes += bytes - this.workingBytes;
    this.workingBytes = bytes;
  }
}
