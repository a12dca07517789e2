import { channel } from 'node:diagnostics_channel';
import type { Outcome, WireErrorCode } from '../protocol/index.js';

/** One call or event. The same object is published at its start and at its end. */
export interface CallMessage {
  readonly pattern: string;
  readonly kind: 'request' | 'event';
  /** The `service.name` option, if there is one. */
  readonly service: string | undefined;
  /** The other side's `host:port`. A client knows it by the end, if it reached a provider. */
  address: string | undefined;
  /** Set by the end, if the call failed. */
  error: { readonly code: WireErrorCode; readonly outcome: Outcome } | undefined;
}

export interface ClientCallMessage extends CallMessage {
  /** What the client was told to call: its one address, or else its service's name, if it has one. */
  readonly target?: string;
  /** Starts empty. What a subscriber puts here at the start is sent with the call. */
  readonly extraHeaders: Record<string, string>;
  /** How often the call has been sent, refusals aside. */
  attempts: number;
}

export interface ServerCallMessage extends CallMessage {
  readonly attempt: number;
  /** Whether a handler exists. If not, `pattern` is any text that the caller chose. */
  readonly isKnownPattern: boolean;
  /** The pattern that the handler was declared with. With `wildcards`, label metrics by this one. */
  readonly handlerPattern?: string;
  /** How long the call waited in the provider before it was started. */
  readonly queuedMs?: number;
  /** Reads a header. The headers are not a field, so that logging a message shows no token. */
  getHeader(name: string): string | undefined;
  /** At the start, adds a function that the handler runs within, such as a tracing context. */
  around(wrapper: (run: () => void) => void): void;
}

/**
 * Why a provider turned an attempt away. `'capacity'`: it was at `maxConcurrentCalls`, or at its limit on
 * bytes. `'overload'`: `shedLoad` expected it to miss its deadline. `'store'`: a store that it needs is down
 * or full. `'other-store'`: the resend's record is elsewhere. `'order'`: an earlier event was refused.
 */
export type RefusalReason = 'capacity' | 'overload' | 'store' | 'other-store' | 'order';

/** What each of nestwire's `diagnostics_channel` channels carries, by channel name. */
export interface WireChannels {
  'nestwire:client:start': ClientCallMessage;
  'nestwire:client:end': ClientCallMessage;
  'nestwire:server:start': ServerCallMessage;
  'nestwire:server:end': ServerCallMessage;
  /** A call whose outcome is unknown is about to be sent again. */
  'nestwire:retry': {
    pattern: string;
    attempt: number;
    reason: 'link-lost' | 'attempt-timeout';
    address: string;
  };
  /** A duplicate was recognised, so the handler did not run again. */
  'nestwire:replay': {
    /** The caller's own text, such as `order.42`. */
    pattern: string;
    by: 'call-id' | 'idempotency-key';
    /** The pattern that the handler was declared with, such as `order.*`. Label metrics by this one. */
    handlerPattern?: string;
  };
  /** `pattern` is the caller's own text. `handlerPattern` is undefined if no handler has it. */
  'nestwire:refusal': {
    pattern: string;
    reason: RefusalReason;
    handlerPattern: string | undefined;
  };
  'nestwire:connection': {
    side: 'client' | 'server';
    state: 'open' | 'closed';
    address: string;
    reason?: string;
  };
  'nestwire:ejection': { state: 'ejected' | 'restored'; address: string };
}

interface TypedChannel<Message> {
  /** Checked before a message is built, so that a channel is free while nobody listens. */
  readonly hasSubscribers: boolean;
  publish(message: Message): void;
}

function open<Name extends keyof WireChannels>(name: Name): TypedChannel<WireChannels[Name]> {
  return channel(name);
}

export const channels = {
  clientStart: open('nestwire:client:start'),
  clientEnd: open('nestwire:client:end'),
  serverStart: open('nestwire:server:start'),
  serverEnd: open('nestwire:server:end'),
  retry: open('nestwire:retry'),
  replay: open('nestwire:replay'),
  refusal: open('nestwire:refusal'),
  connection: open('nestwire:connection'),
  ejection: open('nestwire:ejection'),
};
