/** gRPC's status names. A name's index is its number on the wire. */
export const STATUS_CODES = [
  'OK',
  'CANCELLED',
  'UNKNOWN',
  'INVALID_ARGUMENT',
  'DEADLINE_EXCEEDED',
  'NOT_FOUND',
  'ALREADY_EXISTS',
  'PERMISSION_DENIED',
  'RESOURCE_EXHAUSTED',
  'FAILED_PRECONDITION',
  'ABORTED',
  'OUT_OF_RANGE',
  'UNIMPLEMENTED',
  'INTERNAL',
  'UNAVAILABLE',
  'DATA_LOSS',
  'UNAUTHENTICATED',
] as const;

/** Why a call failed, by gRPC's status names. */
export type WireErrorCode = Exclude<(typeof STATUS_CODES)[number], 'OK'>;

export const OUTCOMES = ['not-run', 'ran', 'unknown'] as const;

/**
 * What a failed call did. `'not-run'`: the handler did not run, and will not. `'ran'`: the
 * handler, or a guard or pipe in front of it, ran and answered. `'unknown'`: it may have run, or
 * may still be running.
 */
export type Outcome = (typeof OUTCOMES)[number];

export const REFUSALS = [undefined, 'busy', 'other-store'] as const;

/** Why a provider declined an attempt that another provider, or a later attempt, may take. */
export type Refusal = (typeof REFUSALS)[number];

/** Reply headers: names and values in turn, or `'invalid'` if they were damaged or over the limits. */
export type ReceivedHeaders = readonly string[] | 'invalid';

/** A failed call, as plain data. */
export interface Failure {
  readonly code: WireErrorCode;
  readonly outcome: Outcome;
  /** A gateway may pass this on to its own callers, so it never holds an address. */
  readonly message: string;
  /** The HTTP status, where it is not the usual one for `code`. */
  readonly statusCode?: number;
  readonly refusal?: Refusal;
  /** Whether a refusal is only of calls like this one, so that the provider can take others. */
  readonly isPartial?: boolean;
  /** Whether the application threw this, so that `message` is its own and is passed on as it is. */
  readonly isThrown?: boolean;
  /** Whether the error has left no record, so that another attempt of the call may still take effect. */
  readonly isUnrecorded?: boolean;
  /** Whether `details` is the content of an `RpcException` that a filter passed on whole. */
  readonly isWrapped?: boolean;
  /** Set on arrival, if the provider gave this from its store. */
  readonly isReplay?: boolean;
  /** Set on arrival. A failure without it has arisen in the client, as a timeout or a lost link does. */
  readonly sender?: { readonly address: string; readonly headers: ReceivedHeaders | undefined };
  readonly details?: { readonly codec: number; readonly bytes: Uint8Array };
  /** The local error behind the failure. It is not sent. */
  readonly cause?: unknown;
}

function failureWith(
  outcome: Outcome,
): (code: WireErrorCode, message: string, cause?: unknown) => Failure {
  return (code, message, cause) => ({ code, outcome, message, cause });
}

export const notRun = failureWith('not-run');
export const hasRun = failureWith('ran');
export const mayHaveRun = failureWith('unknown');

/** A refusal that another provider, or a later attempt, may not meet. */
export function busy(code: WireErrorCode, message: string): Failure {
  return { code, outcome: 'not-run', refusal: 'busy', message };
}

/** A peer broke the protocol, so its connection closes. The message is safe to log. */
export class ProtocolError extends Error {
  override readonly name = 'ProtocolError';
}

export function tooLarge(what: string, bytes: number, limit: number, outcome: Outcome): Failure {
  return {
    code: 'RESOURCE_EXHAUSTED',
    statusCode: 413,
    outcome,
    message: `The ${what} is ${bytes} bytes, over the limit of ${limit}. Send less, or raise maxMessageBytes on both sides.`,
  };
}

export const NO_INPUT: Failure = notRun(
  'UNIMPLEMENTED',
  'The provider cannot take a streamed input. Upgrade its nestwire.',
);

export const NO_CONFIRMATION: Failure = notRun(
  'UNIMPLEMENTED',
  "The provider cannot say whether an event has been handled (confirm: 'handled'). Upgrade its nestwire.",
);

/** It is partial, since only the earlier event's own refusal says whether the whole provider is full. */
export const OUT_OF_TURN: Failure = {
  ...busy(
    'RESOURCE_EXHAUSTED',
    'The provider had no room for an earlier event, which this one must not overtake.',
  ),
  isPartial: true,
};

export const LEFT_BEHIND: Failure = busy(
  'UNAVAILABLE',
  'The provider went away before it took the call.',
);

/**
 * The call's connection has aged out, and another to the same address is ready to take it. It reads
 * as `LEFT_BEHIND` does, and is told from that by identity.
 */
export const REPLACED: Failure = { ...LEFT_BEHIND };
