import { type Failure, hasRun } from '../../../protocol/index.js';
import { ValueQueue } from '../../value-queue.js';
import { watchAbort } from '../abort-watch.js';
import type { CallObserver } from '../call-site.js';
import type { EncodedValue, StreamCall } from './outgoing-stream.js';
import { type UnreadBudget, UnreadShare } from './unread-budget.js';

/** A provider of release 0.1 knows nothing of credit, and sends as fast as it can. */
const MAX_UNREAD_BYTES = 64 * 1024 * 1024;

const TOO_FAR_AHEAD: Failure = hasRun(
  'RESOURCE_EXHAUSTED',
  'The provider has no flow control, and sent more than could be kept. Upgrade its nestwire, or read faster.',
);

/** The reader is held weakly, since its call's async context may lead back to the iterator. */
const collected = new FinalizationRegistry<{
  readonly reader: WeakRef<ReplyReader<unknown>>;
  readonly unread: UnreadShare;
}>(({ reader, unread }) => {
  reader.deref()?.abandon();
  unread.clear();
});

/**
 * What the application holds of a `ReplyReader`. It may let go of it with no `return`, as
 * `Readable.from(stream).pipe(response)` does when a browser leaves. Only the garbage collector can
 * tell, and only if the open call has no reference to this.
 */
export class ReplyIterator<Value> implements AsyncIterableIterator<Value> {
  private readonly reader: ReplyReader<Value>;

  /** `start` makes the call, at the first read. */
  constructor(start: (observer: CallObserver) => StreamCall, budget: UnreadBudget) {
    const reader = new ReplyReader<Value>(start, budget);
    this.reader = reader;
    collected.register(this, { reader: new WeakRef(reader), unread: reader.unread }, reader);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<Value>> {
    return this.reader.next();
  }

  return(): Promise<IteratorResult<Value>> {
    return this.reader.return();
  }
}

/**
 * One `for await` loop over `WireClient.stream`. Values wait in a queue from their arrival until
 * the loop reads them, and only reading gives the provider credit to send more. So a loop that
 * writes each row to a slow disk holds about a window of rows, however many the handler has.
 */
class ReplyReader<Value> {
  readonly unread: UnreadShare;
  private readonly queue = new ValueQueue<EncodedValue>();
  private call: StreamCall | undefined;
  /** The reads that are waiting for a value. Below zero, the values that are waiting for a read. */
  private demand = 0;
  private isOver = false;
  private hasFailed = false;
  private isAbandoned = false;
  /** Set while values are unread after the call has ended. */
  private unwatchSignal: (() => void) | undefined;

  constructor(
    private readonly start: (observer: CallObserver) => StreamCall,
    private readonly budget: UnreadBudget,
  ) {
    this.unread = new UnreadShare(budget);
  }

  async next(): Promise<IteratorResult<Value>> {
    if (this.isOver) return { done: true, value: undefined };
    this.call ??= this.start(this.observe());
    const { call } = this;
    // After a provider's error, the loop still gets the values that came before it. After the
    // caller's own `signal` has aborted, it gets the error at once, and unread values are dropped.
    if (call.isAborted && (this.unread.bytes > 0 || !this.hasFailed)) this.fail(call.abortError);
    const isQueued = this.demand < 0;
    this.demand++;
    if (!isQueued) call.window?.onDemand();
    const taken = this.queue.take();
    if (isQueued) this.unread.remove((taken as EncodedValue).payload);
    if (this.unread.bytes === 0) this.unwatchSignal?.();
    const encoded = await taken;
    if (!encoded) return this.return();
    const value = this.read(call, encoded);
    // The iterator was collected while this read waited, and there may be no credit for another value.
    if (this.isAbandoned) this.abandon();
    return { done: false, value };
  }

  return(): Promise<IteratorResult<Value>> {
    this.isOver = true;
    this.dropUnread();
    this.queue.end();
    this.call?.unsubscribe();
    collected.unregister(this);
    return Promise.resolve({ done: true, value: undefined });
  }

  /**
   * Nobody can ask for another value. The program may count on its handler to run to the end, so
   * the call is cancelled only once it cannot.
   */
  abandon(): void {
    this.isAbandoned = true;
    if (this.demand > 0) return;
    this.dropUnread();
    if (this.call?.isOutOfCredit) this.call.unsubscribe();
  }

  private read(call: StreamCall, encoded: EncodedValue): Value {
    try {
      const value = call.read(encoded) as Value;
      if (this.demand > 0) call.window!.onDemand();
      else if (this.demand < 0) call.window!.reportProgress();
      return value;
    } catch (error) {
      this.fail(error);
      throw error;
    }
  }

  /** Puts an error in place of whatever is unread. */
  private fail(error: unknown): void {
    this.dropUnread();
    this.hasFailed = true;
    this.queue.fail(error);
  }

  private dropUnread(): void {
    this.queue.clear();
    this.unread.clear();
    this.demand = 0;
    this.unwatchSignal?.();
  }

  private onValue({ codec, payload }: EncodedValue): void {
    const { budget, unread } = this;
    const call = this.call!;
    if (this.queue.isOver) return;
    const isAwaited = this.demand > 0;
    if (this.isAbandoned && !isAwaited) return this.abandon();
    const isOverLimit = !isAwaited && (budget.isFull || unread.bytes > MAX_UNREAD_BYTES);
    // The last value is kept in any case, since the call has ended, and could no longer fail.
    if (isOverLimit && call.isOverrun && !call.isEnded) return call.abort(TOO_FAR_AHEAD);
    this.demand--;
    this.queue.push({ codec, payload: isAwaited ? payload : unread.keep(payload) });
  }

  /** The call no longer watches its `signal`, but an abort must still free what is unread. */
  private onEnd(): void {
    const signal = this.call?.signal;
    if (!signal || this.unread.bytes === 0) return;
    this.unwatchSignal = watchAbort(signal, () => this.fail(this.call!.abortError));
  }

  private observe(): CallObserver {
    return {
      next: (encoded) => this.onValue(encoded as EncodedValue),
      error: (error) => {
        // The reader will never be given these, and may never ask again.
        if (this.call?.isAborted && this.unread.bytes > 0) this.dropUnread();
        this.hasFailed = true;
        this.queue.fail(error);
        this.onEnd();
      },
      complete: () => {
        this.queue.end();
        this.onEnd();
      },
    };
  }
}
