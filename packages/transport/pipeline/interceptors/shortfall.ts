import { type Failure, hasRun, mayHaveRun } from '../../../protocol/index.js';
import { statusOf, type Thrown } from '../../errors/thrown-error.js';

/**
 * Why a handler's work is not done, whatever has come out of its interceptors.
 *
 * - `Thrown`: a guard, a pipe, the method or an interceptor has failed.
 * - `cut-short`: an interceptor or a hook has stopped waiting for the work, as a `timeout` with a fallback does.
 * - `skipped`: one has answered without calling it, as an open circuit breaker does.
 */
export type Shortfall = Thrown | 'cut-short' | 'skipped';

/** Sees between a handler's interceptors. */
export interface Witness {
  /** Undefined if the method and every interceptor have finished without an error. */
  readonly shortfall: Shortfall | undefined;
}

const CUT_SHORT = mayHaveRun(
  'UNKNOWN',
  'An interceptor or a hook answered before a handler of the event had finished.',
);

/** The outcome is unknown, since an interceptor that queues its work answers in the same way. */
const SKIPPED = mayHaveRun(
  'UNKNOWN',
  'An interceptor or a hook answered without calling a handler of the event.',
);

const FAILED = "A handler of the event failed. The provider's filters or its log have the error.";

/** What an event's sender is told. */
export function failureOfShortfall(shortfall: Shortfall): Failure {
  if (shortfall === 'cut-short') return CUT_SHORT;
  if (shortfall === 'skipped') return SKIPPED;
  const { code, statusCode } = statusOf(shortfall.error);
  return { ...hasRun(code, FAILED), statusCode };
}
