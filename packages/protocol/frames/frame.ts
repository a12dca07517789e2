import type { Failure, ReceivedHeaders } from '../failure.js';

export const NO_BYTES: Buffer = Buffer.alloc(0);

/** The first two bytes of every frame. */
export const MAGIC = 0xbabe;
export const HEADER_BYTES = 8;
export const CHECKSUM_BYTES = 4;
/** Set in the type byte of a frame whose body ends in a CRC-32. */
export const CHECKSUM_FLAG = 0x80;
/** What a frame may hold beyond `maxMessageBytes`: its pattern, headers and fixed fields. */
export const MAX_ENVELOPE_BYTES = 128 * 1024;
/** Call ids rise from 1 to this, after which the client opens a new connection. */
export const MAX_CALL_ID = 0x3fffffff;

export const FrameType = {
  Hello: 1,
  Welcome: 2,
  Request: 3,
  Event: 4,
  Reply: 5,
  Error: 6,
  Cancel: 7,
  Ping: 8,
  Pong: 9,
  GoAway: 10,
  Credit: 11,
  Input: 12,
  Fragment: 13,
  Headers: 14,
} as const;

/** Why a server sends GOAWAY. After `'max-age'` it is still serving, and the client dials again at once. */
export type GoAwayReason = 'closing' | 'max-age';

/** Why a client sends CANCEL, unless its caller has simply left. Up to release 0.3, a server ignores this. */
export type CancelReason = 'deadline';

/** What makes the attempts of one call recognisable as the same call. */
export interface RetryTag {
  /** The client's random 128-bit identity. */
  readonly clientId: Uint8Array;
  /** A small number that one call in flight has at a time. The provider keeps one record for each. */
  readonly slot: number;
  /** The Snowflake id of the call. It is higher than that of every earlier call in the slot. */
  readonly callId: bigint;
  /** The 128-bit identity of the store that the first attempt went to. */
  readonly storeId: Uint8Array;
}

/** A `RetryTag` as the server needs it: in lower-case hex, ready to be keys. */
export interface IncomingRetryTag {
  /** The client's identity and the slot's number. */
  readonly slot: string;
  /** Sixteen digits, so that ids compare as text. */
  readonly callId: string;
  readonly storeId: string;
  /**
   * The pattern, headers and payload as sent. The record keeps their digest, so that only the same
   * request is given its answer.
   */
  content: Buffer;
}

/** The bits of a request's `flags`. Only `Retry` and `Confirm` may be sent to a peer that has no flow control. */
export const RequestFlag = {
  Retry: 1,
  /** INPUT frames follow, once the server gives credit for them. */
  Input: 2,
  /** The replies are sent only as far as the client gives credit. */
  Credit: 4,
  /** An event that must be refused if the connection's previous event was. */
  Follows: 8,
  /** An event that every provider is sent, so that each must run it whatever the others have done. */
  Broadcast: 16,
  /** With `Credit`: the replies start with the small window. Up to release 0.3, a server ignores this. */
  SmallWindow: 32,
  /** An event whose last frame is to say whether its handlers succeeded. The server must have named `confirm`. */
  Confirm: 64,
} as const;

/** A request or an event, as the client writes it. */
export interface RequestFrame {
  readonly type: typeof FrameType.Request | typeof FrameType.Event;
  readonly codec: number;
  readonly id: number;
  /** The time left for the first reply; 0 for no limit. */
  readonly timeoutMs: number;
  /** 1 for the first attempt. */
  readonly attempt: number;
  /** Any `RequestFlag` but `Retry`, which the writer sets if there is a `retry`. */
  flags: number;
  readonly retry: RetryTag | undefined;
  /** The pattern and the headers, from `encodeHead`. */
  readonly head: Uint8Array;
  readonly payload: Uint8Array;
}

/** A request or an event, as the server reads it. */
export interface IncomingRequest {
  readonly codec: number;
  readonly id: number;
  readonly timeoutMs: number;
  readonly attempt: number;
  /** Any `RequestFlag` but `Retry`. */
  readonly flags: number;
  readonly retry: IncomingRetryTag | undefined;
  readonly pattern: string;
  /** Names and values in turn; undefined when there are none. */
  readonly headers: readonly string[] | undefined;
  payload: Buffer;
  /** The bytes that the whole request came to. */
  readonly size: number;
  /** Set for a request from Nest's stock client, with its packet's `metadata` as it was sent. */
  readonly stock?: { readonly metadata: unknown; readonly deserialized?: { data?: unknown } };
}

export interface ReplyFrame {
  readonly type: typeof FrameType.Reply;
  readonly codec: number;
  readonly id: number;
  /** Whether this is the call's last frame. */
  readonly end: boolean;
  /** Whether the frame is part of a stored answer. */
  readonly isReplay?: boolean;
  /** Set on arrival, if a HEADERS frame came before this one. They are never written as part of it. */
  readonly headers?: ReceivedHeaders;
  /** The value; undefined in a frame that carries none. */
  readonly payload: Uint8Array | undefined;
}

/** A value of a call's input, or the input's end. */
export interface InputFrame extends Omit<ReplyFrame, 'type'> {
  readonly type: typeof FrameType.Input;
}

/** Lets the other side send more of a call's stream. */
export interface CreditFrame {
  readonly type: typeof FrameType.Credit;
  readonly codec: 0;
  readonly id: number;
  /** 0, from a server, says that the handler wants no more input. */
  readonly bytes: number;
  readonly payload: undefined;
}

/** A piece of the body of a large frame. */
export interface FragmentFrame {
  readonly type: typeof FrameType.Fragment;
  readonly codec: number;
  readonly id: number;
  /** The large frame's type, and the length of its body. */
  readonly wholeType: number;
  readonly wholeBytes: number;
  /** The large frame's envelope in the first piece, and empty in the others. */
  readonly front: Uint8Array;
  readonly payload: Uint8Array;
}

export interface ErrorFrame {
  readonly type: typeof FrameType.Error;
  readonly codec: number;
  readonly id: number;
  readonly failure: Failure;
  readonly isReplay?: boolean;
  /** The encoded details, if there are any. */
  readonly payload: Uint8Array | undefined;
}

/** A frame whose body is one number and, for some types, a text. */
export interface ControlFrame {
  readonly type: (typeof FrameType)['Cancel' | 'Ping' | 'Pong' | 'GoAway'];
  readonly codec: 0;
  readonly id: number;
  readonly payload: Uint8Array | undefined;
}

/**
 * A call's reply headers. They have a frame of their own, so the frames that stores keep cannot hold them,
 * and they still arrive if an error takes the place of a reply that was waiting for the link.
 */
export interface HeadersFrame {
  readonly type: typeof FrameType.Headers;
  readonly codec: 0;
  readonly id: number;
  /** From `encodeHeaders`. */
  readonly payload: Uint8Array;
}

export interface HandshakeFrame {
  readonly type: typeof FrameType.Hello | typeof FrameType.Welcome;
  readonly codec: 0;
  readonly payload: Uint8Array;
}

/** The frames that carry a call's payloads. Those of one call keep their order. */
export type CallFrame = RequestFrame | ReplyFrame | InputFrame | ErrorFrame;

export type Frame =
  CallFrame | CreditFrame | FragmentFrame | ControlFrame | HeadersFrame | HandshakeFrame;

/** Lets go of a decoded request's bytes. They are views of a larger read, which they keep in memory. */
export function releaseBytes(request: IncomingRequest): void {
  request.payload = NO_BYTES;
  if (request.retry) request.retry.content = NO_BYTES;
}

export function controlFrame(type: ControlFrame['type'], id: number, text?: string): ControlFrame {
  return { type, codec: 0, id, payload: text === undefined ? undefined : Buffer.from(text) };
}

export function replyFrame(
  id: number,
  codec: number,
  payload: Uint8Array | undefined,
  end: boolean,
): ReplyFrame {
  return { type: FrameType.Reply, codec, id, end, payload };
}

export function inputFrame(id: number, codec: number, payload: Uint8Array | undefined): InputFrame {
  return { type: FrameType.Input, codec, id, end: payload === undefined, payload };
}

export function creditFrame(id: number, bytes: number): CreditFrame {
  return { type: FrameType.Credit, codec: 0, id, bytes, payload: undefined };
}

export function errorFrame(id: number, failure: Failure): ErrorFrame {
  const { details } = failure;
  return {
    type: FrameType.Error,
    codec: details?.codec ?? 0,
    id,
    failure,
    payload: details?.bytes,
  };
}
