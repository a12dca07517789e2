import { getHeapStatistics } from 'node:v8';
import {
  decodedSizeOf,
  type IncomingRequest,
  MAX_JSON_BYTES_PER_BYTE,
  maxDecodedSizeOf,
} from '../../../protocol/index.js';

/** The rest is for the application, which may well copy a payload, as a `ValidationPipe` does. */
const SHARE_OF_HEAP = 1 / 4;
/**
 * On a small heap, one legal payload may be over the limit by itself. It counts for this much of it,
 * so that it and ordinary calls do not shut each other out, and yet two such never run together.
 */
const MAX_SHARE_OF_ONE = 2 / 3;

/** What one payload counts for. */
export interface Weight {
  readonly bytes: number;
  /** False if the payload has not been scanned, and `bytes` is the most that its length allows. */
  readonly isScanned: boolean;
}

export const NO_WEIGHT: Weight = { bytes: 0, isScanned: false };

/**
 * Bounds the heap that decoded payloads take while their calls run. A million empty objects are 1 MB
 * on the wire and 64 MB once decoded, so a bound on the bytes received does not do that.
 *
 * Scanning a small payload would cost about as much as decoding it. So those are counted apart, each
 * at the most that its length allows, and are scanned only once that comes to half of the limit.
 */
export class HeapBudget {
  /** While the running requests come to no more than this, any legal payload is taken. */
  readonly spareBytes: number;
  private readonly maxWeightBytes: number;
  private scannedBytes = 0;
  private unscannedBytes = 0;
  /** One for each upload that is waiting for room, oldest first. */
  private readonly waiting: (() => void)[] = [];

  constructor(readonly limitBytes: number) {
    this.maxWeightBytes = Math.floor(limitBytes * MAX_SHARE_OF_ONE);
    this.spareBytes = limitBytes - this.maxWeightBytes;
  }

  weigh(codecId: number, payload: Buffer): Weight {
    const maxBytes = maxDecodedSizeOf(codecId, payload);
    if (this.unscannedBytes + maxBytes <= this.limitBytes / 2)
      return { bytes: maxBytes, isScanned: false };
    return this.scanned(decodedSizeOf(codecId, payload));
  }

  weighRequest({ codec, payload, size, stock }: IncomingRequest): Weight {
    if (stock?.metadata === undefined) return this.weigh(codec, payload);
    // A stock client's metadata is kept as it was parsed, and may be any JSON.
    const metadataBytes = Math.max(size - payload.length, 0) * MAX_JSON_BYTES_PER_BYTE;
    return this.scanned(decodedSizeOf(codec, payload) + metadataBytes);
  }

  /** `replaced` is what would be taken out to make room. */
  hasRoomFor({ bytes, isScanned }: Weight, replaced: Weight = NO_WEIGHT): boolean {
    if (!isScanned) return true;
    const otherBytes = this.scannedBytes - (replaced.isScanned ? replaced.bytes : 0);
    return otherBytes + bytes <= this.limitBytes;
  }

  count({ bytes, isScanned }: Weight, sign: 1 | -1): void {
    if (isScanned) this.scannedBytes += sign * bytes;
    else this.unscannedBytes += sign * bytes;
    if (isScanned && sign < 0) this.wake();
  }

  /** Resolves when some room has come free, or at `wake`. */
  wait(): Promise<void> {
    return new Promise((resolve) => this.waiting.push(resolve));
  }

  wake(): void {
    while (this.waiting.length > 0) this.waiting.shift()!();
  }

  private scanned(bytes: number): Weight {
    return { bytes: Math.min(bytes, this.maxWeightBytes), isScanned: true };
  }
}

/** All the servers of a process share one heap, and so one budget. */
export const heapBudget = new HeapBudget(
  Math.floor(getHeapStatistics().heap_size_limit * SHARE_OF_HEAP),
);
