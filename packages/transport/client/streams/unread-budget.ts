import {
  bufferLimitFor,
  CreditPool,
  type Failure,
  notRun,
  ValueSlab,
} from '../../../protocol/index.js';

/** A paused stream's window may be a quarter empty, so this much credit is what fills the limit. */
const CREDIT_PER_BYTE = 1.25;
/** Roughly what a value in a queue takes besides its payload. */
const VALUE_OVERHEAD_BYTES = 160;

/** The memory that the unread values of all of a client's streams take. */
export class UnreadBudget {
  bytes = 0;
  readonly credit: CreditPool;
  private readonly limitBytes: number;

  constructor(maxMessageBytes: number) {
    this.limitBytes = bufferLimitFor(maxMessageBytes);
    this.credit = new CreditPool(this.limitBytes * CREDIT_PER_BYTE);
  }

  get isFull(): boolean {
    return this.bytes >= this.limitBytes;
  }

  /** Says why there is no room for a new stream, if there is none. */
  check(): Failure | undefined {
    if (!this.isFull) return undefined;
    return notRun(
      'RESOURCE_EXHAUSTED',
      `This client's streams are at their limit of ${this.limitBytes} bytes of unread values. Read or end those that are paused.`,
    );
  }
}

/** One stream's part of an `UnreadBudget`. */
export class UnreadShare {
  bytes = 0;
  private readonly slab = new ValueSlab();

  constructor(private readonly budget: UnreadBudget) {}

  /** Counts a value, and returns it in a form that may be kept. */
  keep(payload: Uint8Array): Uint8Array {
    const kept = this.slab.keep(payload, this.bytes);
    this.add(payload.length + VALUE_OVERHEAD_BYTES);
    return kept;
  }

  remove(payload: Uint8Array): void {
    this.add(-(payload.length + VALUE_OVERHEAD_BYTES));
  }

  clear(): void {
    this.add(-this.bytes);
  }

  private add(bytes: number): void {
    this.bytes += bytes;
    this.budget.bytes += bytes;
    if (this.bytes === 0) this.slab.clear();
  }
}
