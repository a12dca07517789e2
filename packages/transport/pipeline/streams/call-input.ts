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
  tooLarge,
  ValueSlab,
} from '../../../protocol/index.js';
import type { WireError } from '../../errors/wire-error.js';
import { ValueQueue } from '../../value-queue.js';
import type { CallWatcher } from '../call-parts.js';
import { InputShare } from '../memory/input-share.js';
import { InputClaim } from './input-claim.js';

const RETRIED = 'context.input can be read only once, and its handler has been retried.';

/** The memory that all of a server's unread input takes. */
export class InputBudget {
  bytes = 0;
  readonly credit = new CreditPool();

  constructor(
    readonly limitBytes: number,
    readonly maxMessageBytes: number,
    readonly codecs: CodecTable,
  ) {}

  /** Whether new uploads are refused. The last quarter is for what the open ones have credit for. */
  get isFull(): boolean {
    return this.bytes >= this.limitBytes * 0.75;
  }
}

export interface InputOwner {
  readonly request: IncomingRequest;
  readonly isFinished: boolean;
  /** Input has arrived, or been read. */
  renewDeadline(): void;
  errorOf(failure: Failure): WireError;
  abort(reason: Failure): void;
  watch(watcher: CallWatcher): void;
}

interface Unread {
  readonly codec: number;
  readonly payload: Buffer;
}

/**
 * What a handler reads as `context.input`. The caller may send only as many bytes as it has been given
 * credit for, and gets none until the first read. So an upload that a guard refuses sends nothing.
 */
export class CallInput implements AsyncIterable<unknown> {
  readonly claim = new InputClaim();
  private readonly queue = new ValueQueue<Unread>();
  /** Undefined until the first read. */
  private window: CreditWindow | undefined;
  private readonly slab = new ValueSlab();
  private readonly share = new InputShare();
  /** The reads that are waiting for a value. Below zero, the values that are waiting for a read. */
  private demand = 0;
  /** Settles when the latest read that had to wait for memory has its value. */
  private turn: Promise<unknown> | undefined;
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

  /** Whether the caller has been told to send its input, or to end it. Either way it cannot do so again. */
  get isUsed(): boolean {
    return this.window !== undefined || this.isSpent;
  }

  /** Loops that are open together share the values, as workers do. */
  [Symbol.asyncIterator](): AsyncIterableIterator<unknown> {
    if (this.isSpent)
      throw new Error('context.input can be read only once, and its loop has ended.');
    const tryClaim = this.claim.forCurrentRun();
    return {
      [Symbol.asyncIterator]: () => this[Symbol.asyncIterator](),
      next: () => (tryClaim() ? this.next() : Promise.reject(new Error(RETRIED))),
      // The handler has left its loop, so the caller's source is ended too.
      return: () => {
        if (tryClaim()) this.leave();
        return Promise.resolve({ done: true, value: undefined });
      },
    };
  }

  onFrame({ codec, payload, end }: Omit<InputFrame, 'type'>): void {
    if (this.isClosed || this.queue.isOver) return;
    if (payload) {
      const problem = this.check(payload);
      if (problem) return this.call.abort(problem);
      const cost = creditCostOf(payload);
      this.credit -= cost;
      const kept =
        this.demand > 0 ? (payload as Buffer) : this.slab.keep(payload, this.unreadBytes);
      this.account(cost);
      this.demand--;
      this.queue.push({ codec, payload: kept });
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
    if (this.turn) this.share.stopWaiting();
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
    const measureRoundTrip = transport.measureRoundTrip!.bind(transport);
    this.window = new CreditWindow({ grant, measureRoundTrip }, budget.credit);
    grant(this.window.firstBytes);
    // The handler may work on its last value long after the input has ended.
    this.call.watch({ onClosed: () => this.share.release() });
  }

  private async next(): Promise<IteratorResult<unknown>> {
    if (!this.window && !this.isClosed) this.open();
    this.demand++;
    if (this.demand > 0) this.window?.onDemand();
    const unread = await this.queue.take();
    if (!this.turn && this.mayRead(unread)) return this.read(unread);
    const turn = this.readInTurn(unread, this.turn);
    this.turn = turn;
    return turn.finally(() => {
      if (this.turn === turn) this.turn = undefined;
    });
  }

  private mayRead(unread: Unread | undefined): boolean {
    return !unread || this.isClosed || this.share.tryTake(unread.codec, unread.payload);
  }

  private read(unread: Unread | undefined): IteratorResult<unknown> {
    if (!unread) {
      this.leave();
      return { done: true, value: undefined };
    }
    if (!this.isClosed) this.onRead(creditCostOf(unread.payload));
    return { done: false, value: this.decode(unread) };
  }

  /** Reads when the heap has room, and after any `earlier` read, so that values keep their order. */
  private async readInTurn(
    unread: Unread | undefined,
    earlier: Promise<unknown> | undefined,
  ): Promise<IteratorResult<unknown>> {
    if (earlier) await Promise.allSettled([earlier]);
    while (!this.mayRead(unread)) await this.share.wait();
    // If the call has ended meanwhile, the queue now gives its error, and the value is not decoded.
    return this.read(this.isClosed ? await this.queue.take() : unread);
  }

  private leave(): void {
    if (!this.isClosed && !this.queue.isOver) this.transport.grantInput(this.call.request.id, 0);
    this.isSpent = true;
    this.close(undefined);
  }

  private onRead(cost: number): void {
    this.account(-cost);
    this.window!.onRead(cost);
    if (this.demand > 0) this.window!.onDemand();
    this.onProgress();
  }

  private account(bytes: number): void {
    this.unreadBytes += bytes;
    this.budget.bytes += bytes;
    if (this.unreadBytes === 0) this.slab.clear();
  }

  private check({ length }: Uint8Array): Failure | undefined {
    const { bytes, limitBytes, maxMessageBytes } = this.budget;
    if (length > maxMessageBytes)
      return tooLarge('input value', length, maxMessageBytes, 'unknown');
    if (this.credit <= 0) return invalid('The caller sent input for which it had no credit.');
    // A value that the handler is waiting for will not stay here.
    if (this.demand > 0 || bytes + length <= limitBytes) return undefined;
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
