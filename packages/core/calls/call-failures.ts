import { type Failure, notRun } from '../../protocol/index.js';
import { describeLinkError } from '../throttled-log.js';

// The failures that arise in the client itself. Each is made as 'not-run'. `RoutedCall.abort`
// changes that to 'unknown' if an attempt has been sent, and to 'ran' if a value has come.

export const CLIENT_CLOSED: Failure = notRun(
  'CANCELLED',
  'The client was closed before the call finished.',
);

export function cancelled(cause?: unknown): Failure {
  return notRun('CANCELLED', 'The caller cancelled the call.', cause);
}

export function timedOut(option: 'timeoutMs' | 'attemptTimeoutMs', limitMs: number): Failure {
  return notRun('DEADLINE_EXCEEDED', `No reply came within ${Math.round(limitMs)} ms (${option}).`);
}

export function linkLost(cause: Error | undefined): Failure {
  return notRun(
    'UNAVAILABLE',
    `The connection to the provider was lost before the call finished (${describeLinkError(cause)}).`,
    cause,
  );
}

export function notResent(failure: Failure, why: string): Failure {
  return { ...failure, message: `${failure.message} It could not be retried. ${why}` };
}
