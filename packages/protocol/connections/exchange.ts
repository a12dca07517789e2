import type { Failure, ReceivedHeaders } from '../failure.js';
import type { ReplyFrame, RequestFrame } from '../frames/frame.js';
import type { Linked } from '../linked-list.js';

/** One request and its answers. Unless it is cancelled, exactly one callback ends it. */
export interface Exchange extends Linked<Exchange> {
  /** Its place in the order of arrival at the connection's queue; 0 while it is not queued. */
  queuedAs: number;
  /** 0 until the connection has sent it. */
  id: number;
  /** What its request counts against the connection's limit, until its first reply. */
  payloadBytes: number;
  readonly codec: number;
  readonly isEvent: boolean;
  /** Whether it is an event with `RequestFlag.Confirm`. */
  readonly isConfirmed: boolean;
  readonly hasInput: boolean;
  /** Called at the moment of sending. */
  toFrame(): RequestFrame;
  /** The headers of the answer that follows. */
  onHeaders?(headers: ReceivedHeaders): void;
  onReply(reply: ReplyFrame): void;
  /** The server wants this much more of the input, or with 0 no more. */
  onCredit(bytes: number): void;
  /** `isFromServer` tells an ERROR frame from a failure that the connection has made up itself. */
  onFailure(failure: Failure, isFromServer?: boolean): void;
  /** The link closed after the request was sent. */
  onLost(cause: Error | undefined): void;
}
