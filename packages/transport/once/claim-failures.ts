import { busy, type Failure, hasRun, mayHaveRun } from '../../protocol/index.js';
import { CUT_OFF } from '../pipeline/interceptors/interceptor-run.js';
import type { AcquireResult } from './lease-manager.js';

/** A call has waited for as long as it may. */
export const STILL_RUNNING: Failure = mayHaveRun(
  'ABORTED',
  'An earlier call with this idempotency key is still running (maxWaitMs). Send this one again later, with the same key.',
);

/** What a caller is told when its claim gives neither a run nor a stored answer. */
export const CLAIM_FAILURES: Record<
  Exclude<AcquireResult['state'], 'claimed' | 'taken-over'>,
  Failure
> = {
  running: mayHaveRun('CANCELLED', 'The call was cancelled while it waited for an earlier run.'),
  'still-running': STILL_RUNNING,
  done: hasRun(
    'DATA_LOSS',
    'The handler has already run, and its reply was not kept: it was too large, or the first run was an event. Look the result up another way.',
  ),
  abandoned: CUT_OFF,
  conflict: {
    code: 'INVALID_ARGUMENT',
    statusCode: 422,
    outcome: 'not-run',
    message:
      'The idempotency key was first used with a different request, which may have run. Repeat that request exactly, in the same codec, or look up what became of it.',
  },
  superseded: mayHaveRun('ABORTED', 'This attempt arrived after its caller had moved on.'),
  'other-store': {
    code: 'UNAVAILABLE',
    outcome: 'not-run',
    refusal: 'other-store',
    message: 'No provider has the idempotency store that the first attempt went to.',
  },
  full: {
    ...busy(
      'RESOURCE_EXHAUSTED',
      "The provider's idempotency store is full. Try again later, or give the store more room.",
    ),
    isPartial: true,
  },
  'store-failed': busy(
    'UNAVAILABLE',
    "The provider's idempotency store is not answering. Try again later.",
  ),
};

/** For an interceptor that reaches the key, or the method, after its call has been answered or cancelled. */
export const CALL_IS_OVER: Failure = mayHaveRun(
  'CANCELLED',
  'The call ended before its handler started.',
);

/** A retried call's record answers only an attempt that is the same in every way. */
export const ATTEMPT_DIFFERS: Failure = {
  code: 'INVALID_ARGUMENT',
  statusCode: 422,
  outcome: 'unknown',
  message:
    'An earlier attempt of this call came with another client certificate or other content, and may have run. Look up what became of it.',
};

/**
 * What became of a claim. With `'run'` the handler may run. With `'answered'` it must not, and there is nothing
 * left to do: a request has been sent a stored answer or a refusal, and an event's handler has run before.
 * A `Failure` is a refusal still to be sent.
 */
export type Decision = 'run' | 'answered' | Failure;

export function isRefusal(decision: Decision | 'deferred'): decision is Failure {
  return typeof decision === 'object';
}
