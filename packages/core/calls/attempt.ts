import type {
  ClientConnection,
  Exchange,
  Failure,
  ReplyFrame,
  RequestFrame,
} from '../../protocol/index.js';
import type { Endpoint } from '../providers/endpoint.js';

export interface AttemptOwner {
  frameFor(attempt: Attempt): RequestFrame;
  onReply(attempt: Attempt, reply: ReplyFrame): void;
  onFailure(attempt: Attempt, failure: Failure): void;
  onLost(attempt: Attempt, cause: Error | undefined): void;
}

/** One try at one provider. It keeps that provider's health record, and tells its call the rest. */
export class Attempt implements Exchange {
  id = 0;
  /** The identity that the provider's store had when the request was sent. */
  storeId: Buffer;
  private framesHeardBefore = 0;

  constructor(
    private readonly owner: AttemptOwner,
    readonly endpoint: Endpoint,
    private readonly connection: ClientConnection,
    readonly codec: number,
    readonly payloadBytes: number,
  ) {
    this.storeId = connection.storeId;
  }

  get isSent(): boolean {
    return this.id !== 0;
  }

  start(): void {
    this.connection.start(this);
  }

  /** Does nothing once the attempt has ended. */
  cancel(): void {
    this.connection.cancel(this);
  }

  /** A timeout counts against the provider only if nothing at all has come from it meanwhile. */
  recordTimeout(): void {
    if (this.isSent && this.connection.framesHeard === this.framesHeardBefore) {
      this.endpoint.recordFailure();
    }
  }

  toFrame(): RequestFrame {
    this.storeId = this.connection.storeId;
    this.framesHeardBefore = this.connection.framesHeard;
    return this.owner.frameFor(this);
  }

  onReply(reply: ReplyFrame): void {
    this.endpoint.recordAnswer();
    this.owner.onReply(this, reply);
  }

  onFailure(failure: Failure): void {
    const isStillTakingCalls = this.endpoint.connection === this.connection;
    if (failure.refusal === 'busy' && isStillTakingCalls) this.endpoint.recordFailure();
    else if (!failure.refusal && this.isSent) this.endpoint.recordAnswer();
    this.owner.onFailure(this, failure);
  }

  onLost(cause: Error | undefined): void {
    this.owner.onLost(this, cause);
  }
}
