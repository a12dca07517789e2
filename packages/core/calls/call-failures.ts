import type { Failure } from '../../protocol/index.js';
import { describeLinkError } from '../throttled-log.js';

// The failures that a call meets on the client's side. Those marked 'not-run' become 'unknown'
// if an attempt has gone out.

export const CLIENT_CLOSED: Failure = {
  code: 'CANCELLED',
  outcome: 'not-run',
  message: 'The client was closed before the call finished.',
};

export function cancelled(cause?: unknown): Failure {
  return {
    code: 'CANCELLED',
    outcome: 'not-run',
    message: 'The caller cancelled the call.',
    cause,
  };
}

export function timedOut(option: 'timeoutMs' | 'attemptTimeoutMs', limitMs: number): Failure {
  return {
    code: 'DEADLINE_EXCEEDED',
    outcome: 'not-run',
    message: `No reply came within ${Math.round(limitMs)} ms (${option}).`,
  };
}

export function linkLost(cause: Error | undefined): Failure {
  return {
    code: 'UNAVAILABLE',
    outcome: 'not-run',
    message: `The connection to the provider was lost before the call finished (${describeLinkError(cause)}).`,
    cause,
  };
}

export function notResent(failure: Failure, why: string): Failure {
  return { ...failure, message: `${failure.message} It could not be retried. ${why}` };
}
