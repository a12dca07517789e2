import { getHeapStatistics } from 'node:v8';

/**
 * Tells whether the memory of the process grows in step with a stream that is fed to interceptors in
 * rounds of `roundBytes`. If it does, they are keeping the values. Garbage, or a cache that is filled
 * meanwhile, can make one round look so, and therefore it takes two in a row.
 */
export class MemoryWatch {
  /** The memory in use at the start of the round before this one, and of this one. */
  private previousBytes: number | undefined;
  private currentBytes: number | undefined;

  constructor(
    private readonly roundBytes: number,
    private readonly memoryInUse: () => number = heapAndBuffers,
  ) {}

  /** Begins the first round, unless that has been done. */
  start(): void {
    this.currentBytes ??= this.memoryInUse();
  }

  /** Begins the next round. */
  mark(): void {
    this.previousBytes = this.currentBytes;
    this.currentBytes = this.memoryInUse();
  }

  hasKeptGrowing(): boolean {
    const { previousBytes, currentBytes } = this;
    if (previousBytes === undefined || currentBytes === undefined) return false;
    const growths = [currentBytes - previousBytes, this.memoryInUse() - currentBytes];
    return growths.every((bytes) => bytes >= this.roundBytes * 0.75);
  }
}

function heapAndBuffers(): number {
  const { used_heap_size: heapBytes, external_memory: bufferBytes } = getHeapStatistics();
  return heapBytes + bufferBytes;
}
