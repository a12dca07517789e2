/** Who has answered a call, and what came with the answer besides its values. */
export interface CallResponse {
  /** The provider's `host:port`. */
  readonly address: string;
  /** What the provider set with `context.setReplyHeader`, with names in lower case. It is read-only. */
  readonly headers: ReadonlyMap<string, string>;
  /** Whether the answer is a stored one. For a confirmed event, whether every handler's verdict is. */
  readonly isReplay: boolean;
}
