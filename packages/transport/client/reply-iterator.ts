import {
  creditCostOf,
  type CreditPool,
  CreditWindow,
  type Failure,
  hasRun,
} from '../../protocol/index.js';
import { ValueQueue } from '../value-queue.js';
import type { CallObserver } from './call-site.js';
import type { OutgoingSend } from './outgoing-send.js';

/** A provider of release 0.1 knows nothing of credit, and sends as fast as it can. */
const MAX_UNREAD_BYTES = 64 * 1024 * 1024;
const VALUE_OVERHEAD_BYTES = 64;

const TOO_FAR_AHEAD: Failure = hasRun(
  'RESOURCE_EXHAUSTED',
  'The provider has no flow control, and sent more than could be kept. Upgrade its nestwire, or read faster.',
);

interface Unread {
  readonly value: unknown;
  readonly cost: number;
  readonly bytes: number;
}

/**
 * One `for await` loop over `WireClient.stream`. Values wait in a queue from their arrival until
 * the loop reads them, and only reading gives the provider credit to send more. So a loop that
 * writes each row to a slow disk holds about a window of rows, however many the handler has.
 */
export class ReplyIterator<Value> implements AsyncIterableIterator<Value> {
  private readonly queue = new ValueQueue<Unread>();
  private call: OutgoingSend | undefined;
  /** Set from the first value on. */
  private window: CreditWindow | undefined;
  private isOver = false;
  private hasFailed = false;
  private unreadBytes = 0;

  /** `start` makes the call, at the first read. */
  constructor(
    private readonly start: (observer: CallObserver) => OutgoingSend,
    private readonly pool: CreditPool,
  ) {}

  [Symbol.asyncIterator](): this {
    return this;
  }

  async next(): Promise<IteratorResult<Value>> {
    if (this.isOver) return { done: true, value: undefined };
    this.call ??= this.start(this.observe());
    const { call } = this;
    // After a provider's error, the loop still gets the values that came before it. After the
    // caller's own `signal` has aborted, it gets the error at once, and unread values are dropped.
    if (call.isAborted && (this.unreadBytes > 0 || !this.hasFailed)) this.abort(call);
    const unread = await this.queue.take();
    if (!unread) return this.return();
    this.unreadBytes -= unread.bytes;
    this.window?.onRead(unread.cost);
    if (this.unreadBytes > 0) this.window?.reportProgress();
    return { done: false, value: unread.value as Value };
  }

  return(): Promise<IteratorResult<Value>> {
    this.isOver = true;
    this.queue.clear();
    this.queue.end();
    this.call?.unsubscribe();
    return Promise.resolve({ done: true, value: undefined });
  }

  private abort({ abortError }: OutgoingSend): void {
    this.queue.clear();
    this.unreadBytes = 0;
    this.hasFailed = true;
    this.queue.fail(abortError);
  }

  private observe(): CallObserver {
    return {
      next: (value, payload) => {
        const call = this.call!;
        const bytes = payload.length + VALUE_OVERHEAD_BYTES;
        if (this.unreadBytes > MAX_UNREAD_BYTES) return call.abort(TOO_FAR_AHEAD);
        this.window ??= new CreditWindow(call.creditLink!, this.pool);
        this.unreadBytes += bytes;
        this.queue.push({ value, cost: creditCostOf(payload), bytes });
      },
      error: (error) => {
        this.hasFailed = true;
        this.window?.release();
        this.queue.fail(error);
      },
      complete: () => {
        this.window?.release();
        this.queue.end();
      },
    };
  }
}
