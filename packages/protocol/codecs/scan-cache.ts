import { MAX_SMALL_BYTES } from './payload-limits.js';

/**
 * Keeps what a scan has found, from a payload's weighing to its decoding. Of the small payloads only
 * the latest is kept, since an entry in a WeakMap costs more than scanning one of those.
 */
export class ScanCache<Result> {
  private readonly large = new WeakMap<Buffer, Result>();
  private smallPayload: Buffer | undefined;
  private smallResult: Result | undefined;

  get(payload: Buffer): Result | undefined {
    if (payload.length > MAX_SMALL_BYTES) return this.large.get(payload);
    return payload === this.smallPayload ? this.smallResult : undefined;
  }

  set(payload: Buffer, result: Result): void {
    if (payload.length > MAX_SMALL_BYTES) {
      this.large.set(payload, result);
    } else {
      this.smallPayload = payload;
      this.smallResult = result;
    }
  }
}
