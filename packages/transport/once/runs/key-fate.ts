/** What is known of a keyed run once it has ended. */
export interface RunFacts {
  /**
   * What became of the work.
   *
   * - `not-started`: the method was never entered, as when a pipe refused the payload.
   * - `cut-off`: it was entered, and nobody saw it end, as when a timeout unsubscribed its Observable.
   * - `failed`: the method threw, or an interceptor did after it, as at COMMIT.
   * - `streamed`: the method's stream has ended without an error.
   * - `returned`: there is a result, from the method or from an interceptor that stood in for it.
   */
  readonly work: 'not-started' | 'cut-off' | 'failed' | 'streamed' | 'returned';
  /**
   * Whether the caller, or the provider, left before the end.
   *
   * - `stayed`: neither did.
   * - `left`: the call was cancelled, and the handler was not told.
   * - `interrupted`: the handler was told, as through `context.signal`, which may be why it ended.
   */
  readonly caller: 'stayed' | 'left' | 'interrupted';
  /**
   * What is to happen after an error: the handler has called `releaseIdempotencyKey()` (`requested`), or
   * else the option `onError` says to `release` the key or to `replay` the error.
   */
  readonly onError: 'requested' | 'release' | 'replay';
  /**
   * How the work's end relates to the call's answer.
   *
   * - `in-time`: the answer was made from it.
   * - `torn-down`: the call was cancelled, and its pipeline was stopped before it gave an answer.
   * - `late`: an interceptor answered first, as a timeout does.
   * - `maybe-undone`: as `late`, and an interceptor may then have rolled the work back.
   */
  readonly answer: 'in-time' | 'torn-down' | 'late' | 'maybe-undone';
}

/**
 * - `store`: a repeat of the key is given this run's answer.
 * - `release`: a repeat runs the handler.
 * - `abandon`: a repeat is told that the outcome is unknown, as if the provider had died.
 */
export type KeyFate = 'store' | 'release' | 'abandon';

const RULES: readonly (readonly [when: Partial<RunFacts>, fate: KeyFate])[] = [
  // Nothing has been done, so the key is as good as new.
  [{ work: 'not-started' }, 'release'],
  [{ work: 'cut-off' }, 'abandon'],
  // The handler itself has said that a failure leaves nothing done.
  [{ work: 'failed', onError: 'requested' }, 'release'],
  // The error may be only an aborted query's, and that query may have committed.
  [{ work: 'failed', caller: 'interrupted' }, 'abandon'],
  [{ work: 'failed', onError: 'release' }, 'release'],
  // The stream may have ended early, and a replay would pass it off as whole.
  [{ work: 'streamed', caller: 'left' }, 'abandon'],
  [{ work: 'streamed', caller: 'interrupted' }, 'abandon'],
  [{ answer: 'torn-down' }, 'abandon'],
  // A replay could tell of an order that has been rolled back.
  [{ answer: 'maybe-undone' }, 'abandon'],
];

/** Decides what becomes of a key in an idempotency store. The first rule that matches counts. */
export function fateOf(facts: RunFacts): KeyFate {
  for (const [when, fate] of RULES) {
    const { work = facts.work, caller = facts.caller } = when;
    const { onError = facts.onError, answer = facts.answer } = when;
    const isMatch =
      work === facts.work &&
      caller === facts.caller &&
      onError === facts.onError &&
      answer === facts.answer;
    if (isMatch) return fate;
  }
  return 'store';
}
