import {
  type CodecTable,
  creditCostOf,
  CreditPool,
  CreditWindow,
  describeCodecError,
  type Failure,
  type IncomingRequest,
  type InputFrame,
  mayHaveRun,
  type ServerTransport,
  STREAM_WINDOW_BYTES,
  tooLarge,
} from '../../../protocol/index.js';
import type { WireError } from '../../errors/wire-error.js';
import { ValueQueue } from '../../value-queue.js';

/** This many uploads at a time get a full window. The rest get a small one, and are slower. */
const MAX_FULL_WINDOWS = 128;
const SMALL_WINDOW_BYTES = 16 * 1024;

/** The memory that all of a server's unread input takes. */
export class InputBudget {
  bytes = 0;
  fullWindows = 0;
  readonly credit = new CreditPool();

  constructor(
    readonly limitBytes: number,
    readonly maxMessageBytes: number,
    readonly codecs: CodecTable,
  ) {}
}

export interface InputOwner {
  readonly request: IncomingRequest;
  readonly isFinished: boolean;
  /** Input has arrived, or been read. */
  renewDeadline(): void;
  errorOf(failure: Failure): WireError;
  abort(reason: Failure): void;
}

interface Unread {
  readonly codec: number;
  readonly payload: Buffer;
}

/**
 * What a handler reads as `context.input`. The caller may send only as many bytes as it has been given
 * credit for, and gets none until the first read. So an upload that a guard refuses sends nothing.
 */
export class CallInput implements AsyncIterableIterator<unknown> {
  private readonly queue = new ValueQueue<Unread>();
  /** Undefined until the first read. */
  private window: CreditWindow | undefined;
  private hasFullWindow = false;
  /** What the caller may still send. */
  private credit = 0;
  private unreadBytes = 0;
  private isClosed = false;
  /** Whether a loop has reached the end, or been left. */
  private isSpent = false;

  constructor(
    private readonly call: InputOwner,
    private readonly transport: ServerTransport,
    private readonly budget: InputBudget,
  ) {}

  [Symbol.asyncIterator](): this {
    // If an interceptor retries the handler, its second loop would find no values, and take that for an empty upload.
    if (this.isSpent)
      throw new Error('context.input can be read only once, and its loop has ended.');
    return this;
  }

  async next(): Promise<IteratorResult<unknown>> {
    if (!this.window && !this.isClosed) this.open();
    const unread = await this.queue.take();
    if (!unread) return this.return();
    if (!this.isClosed) this.onRead(creditCostOf(unread.payload));
    return { done: false, value: this.decode(unread) };
  }

  /** The handler has left its loop, so the caller's source is ended too. */
  return(): Promise<IteratorResult<unknown>> {
    if (!this.isClosed && !this.queue.isOver) this.transport.grantInput(this.call.request.id, 0);
    this.isSpent = true;
    this.close(undefined);
    return Promise.resolve({ done: true, value: undefined });
  }

  onFrame({ codec, payload, end }: Omit<InputFrame, 'type'>): void {
    if (this.isClosed || this.queue.isOver) return;
    if (payload) {
      const problem = this.check(payload);
      if (problem) return this.call.abort(problem);
      const cost = creditCostOf(payload);
      this.credit -= cost;
      this.account(cost);
      // A small value is copied, so that it does not keep a whole read of the socket alive.
      const isView = payload.length * 2 < payload.buffer.byteLength;
      this.queue.push({ codec, payload: isView ? Buffer.from(payload) : (payload as Buffer) });
    }
    if (end) this.queue.end();
    this.call.renewDeadline();
  }

  /** The handler has read a value. The caller is sent credit for it, so that its own timeout starts again too. */
  onProgress(): void {
    if (this.call.isFinished) return;
    this.call.renewDeadline();
    this.window?.reportProgress();
  }

  /** Frees what is unread. With a reason, the next read throws, so that half a file does not pass for a whole one. */
  close(reason: Failure | undefined): void {
    if (this.isClosed) return;
    this.isClosed = true;
    const isComplete = this.queue.isOver && this.unreadBytes === 0;
    this.account(-this.unreadBytes);
    if (this.hasFullWindow) this.budget.fullWindows--;
    this.window?.release();
    this.queue.clear();
    if (!reason || isComplete) this.queue.end();
    else this.queue.fail(this.call.errorOf(reason));
  }

  private open(): void {
    const { budget, transport } = this;
    const grant = (bytes: number): void => {
      this.credit += bytes;
      if (!this.call.isFinished) transport.grantInput(this.call.request.id, bytes);
    };
    this.hasFullWindow = budget.fullWindows < MAX_FULL_WINDOWS;
    if (this.hasFullWindow) budget.fullWindows++;
    const bytes = this.hasFullWindow ? STREAM_WINDOW_BYTES : SMALL_WINDOW_BYTES;
    const measureRoundTrip = transport.measureRoundTrip!.bind(transport);
    this.window = new CreditWindow({ grant, measureRoundTrip }, budget.credit, bytes);
    grant(bytes);
  }

  private onRead(cost: number): void {
    this.account(-cost);
    this.window!.onRead(cost);
    this.onProgress();
  }

  private account(bytes: number): void {
    this.unreadBytes += bytes;
    this.budget.bytes += bytes;
  }

  private check({ length }: Uint8Array): Failure | undefined {
    const { bytes, limitBytes, maxMessageBytes } = this.budget;
    if (length > maxMessageBytes)
      return tooLarge('input value', length, maxMessageBytes, 'unknown');
    if (this.credit <= 0) return invalid('The caller sent input for which it had no credit.');
    if (bytes + length <= limitBytes) return undefined;
    const message = `The provider is at its limit of ${limitBytes} bytes of unread input. Send smaller values, or try again later.`;
    return mayHaveRun('RESOURCE_EXHAUSTED', message);
  }

  private decode({ codec: id, payload }: Unread): unknown {
    const codec = this.budget.codecs.byId(id);
    let reason = `the provider does not have codec ${id}`;
    try {
      if (codec) return codec.decode(payload, this.call.request.pattern, 'request');
    } catch (error) {
      reason = describeCodecError(codec!, error);
    }
    const failure = invalid(`A value of the input cannot be decoded: ${reason}.`);
    this.call.abort(failure);
    throw this.call.errorOf(failure);
  }
}

function invalid(message: string): Failure {
  return mayHaveRun('INVALID_ARGUMENT', message);
}
