import type {
  ClientConnection,
  CreditLink,
  Exchange,
  Failure,
  ReplyFrame,
  RequestFrame,
} from '../../protocol/index.js';
import type { AttemptEnd } from '../balancing/balancer.js';
import { statusOfCode } from '../http-status.js';
import type { Endpoint } from '../providers/endpoint.js';
import type { InputSink } from '../streams/upload.js';
import type { EncodedCall } from './encoded-call.js';

export interface AttemptOwner {
  frameFor(attempt: Attempt): RequestFrame;
  onReply(attempt: Attempt, reply: ReplyFrame): void;
  onFailure(attempt: Attempt, failure: Failure): void;
  onLost(attempt: Attempt, cause: Error | undefined): void;
  onCredit?(attempt: Attempt, bytes: number): void;
  onInputSent?(): void;
}

/**
 * One sending of a call to one provider. It passes replies and failures on to its call. It also
 * tells the `Endpoint` and the balancer how the provider did, so that one that keeps failing is
 * avoided.
 */
export class Attempt implements Exchange, InputSink, CreditLink {
  previous: Exchange | undefined;
  next: Exchange | undefined;
  queuedAs = 0;
  id = 0;
  payloadBytes: number;
  readonly codec: number;
  readonly isEvent: boolean;
  readonly hasInput: boolean;
  /** The identity that the provider's store had when the request was sent. */
  storeId: Buffer;
  /** For an event, this means that the provider has taken it. */
  hasReplied = false;
  private framesHeardBefore = 0;

  constructor(
    private readonly owner: AttemptOwner,
    readonly endpoint: Endpoint,
    private readonly connection: ClientConnection,
    encoded: EncodedCall,
    private onEnd: ((end: AttemptEnd) => void) | undefined,
  ) {
    this.payloadBytes = encoded.payload.length;
    this.codec = encoded.codec;
    this.isEvent = encoded.kind === 'event';
    this.hasInput = encoded.upload !== undefined;
    this.storeId = connection.storeId;
  }

  get isSent(): boolean {
    return this.id !== 0;
  }

  get keepsRecords(): boolean {
    return this.connection.keepsRecords;
  }

  start(): void {
    this.connection.start(this);
  }

  /** Does nothing once the attempt has ended. */
  cancel(): void {
    this.report('cancelled');
    this.connection.cancel(this);
  }

  /** A timeout counts against the provider only if nothing at all has come from it meanwhile. */
  recordTimeout(): void {
    if (this.isSent && this.connection.framesHeard === this.framesHeardBefore) {
      this.endpoint.recordFailure();
    }
  }

  grant(bytes: number): void {
    this.connection.grantReplies(this, bytes);
  }

  measureRoundTrip(onPong: (roundTripMs: number) => void): boolean {
    return this.connection.measureRoundTrip(onPong);
  }

  whenReady(): Promise<void> | undefined {
    return this.connection.whenReady(this);
  }

  sendInput(payload: Uint8Array | undefined): Failure | undefined {
    this.owner.onInputSent?.();
    return this.connection.sendInput(this, payload);
  }

  onCredit(bytes: number): void {
    this.owner.onCredit?.(this, bytes);
  }

  toFrame(): RequestFrame {
    this.storeId = this.connection.storeId;
    this.framesHeardBefore = this.connection.framesHeard;
    return this.owner.frameFor(this);
  }

  onReply(reply: ReplyFrame): void {
    this.hasReplied = true;
    this.report('answered');
    this.endpoint.recordAnswer();
    this.owner.onReply(this, reply);
  }

  onFailure(failure: Failure): void {
    const isStillTakingCalls = this.endpoint.connection === this.connection;
    const { refusal, code, statusCode = statusOfCode(code) } = failure;
    // Only a provider that is full counts as failing. One that refuses because its store is down,
    // or because one pattern is overloaded, may still serve other calls.
    const isFull = refusal === 'busy' && code === 'RESOURCE_EXHAUSTED' && !failure.isPartial;
    if (isFull && isStillTakingCalls) this.endpoint.recordFailure();
    else if (!refusal && this.isSent) this.endpoint.recordAnswer();
    if (!this.isSent || !isStillTakingCalls || refusal === 'other-store') this.report('cancelled');
    else this.report(refusal || statusCode >= 500 ? 'failed' : 'answered');
    this.owner.onFailure(this, failure);
  }

  onLost(cause: Error | undefined): void {
    this.report('failed');
    this.owner.onLost(this, cause);
  }

  private report(end: AttemptEnd): void {
    this.onEnd?.(end);
    this.onEnd = undefined;
  }
}
