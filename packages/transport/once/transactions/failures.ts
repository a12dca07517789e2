// What the caller of a transactional handler is told when nestwire, and not the handler, ends its call.
import { busy, type Failure, hasRun, mayHaveRun } from '../../../protocol/index.js';

export const DATABASE_DOWN: Failure = busy(
  'UNAVAILABLE',
  "The provider's database did not begin a transaction. Try again later.",
);

export const CONTENDED: Failure = hasRun(
  'ABORTED',
  'The transaction conflicted with another, and was rolled back. It is safe to send the call again.',
);

export const NOT_COMMITTED: Failure = hasRun(
  'INTERNAL',
  'The transaction could not be committed, and was rolled back.',
);

export const COMMIT_LOST: Failure = mayHaveRun(
  'UNAVAILABLE',
  'The database did not say whether the transaction has committed. A repeat with the same idempotency key is safe, and will tell.',
);

export const ENDED_EARLY: Failure = mayHaveRun(
  'INTERNAL',
  'The transaction ended while its handler was running, so some of its writes may have been committed. Leave COMMIT and ROLLBACK to nestwire, and let the error of a deadlock through.',
);

export const STORED_BY_ONCE: Failure = hasRun(
  'DATA_LOSS',
  'The handler has already run for this key, before it was transactional, and its reply was not stored. Look the result up another way, or give @Idempotent the option "revive".',
);

export const SECOND_ENTRY: Failure = hasRun(
  'INTERNAL',
  'An interceptor ran a transactional handler a second time, which would add to the writes of the first. The transaction was rolled back. Take the interceptor that retries off this handler, and have the caller send the call again.',
);

export const KEY_CHANGED: Failure = hasRun(
  'INTERNAL',
  'An interceptor changed the idempotency key, or the user that it belongs to, after the transaction had claimed it. Set what the key needs in a guard.',
);

export const IS_STREAM: Failure = hasRun(
  'INTERNAL',
  'A transactional handler has one reply, which is sent after the commit, but this one gave a stream. The transaction was rolled back. Return an array, or stream from another handler.',
);

export function outOfTime(timeoutMs: number): Failure {
  return hasRun(
    'DEADLINE_EXCEEDED',
    `The transaction was still open after ${timeoutMs} ms (transactionTimeoutMs), and was rolled back.`,
  );
}

export function unusableReply(reason: string): Failure {
  return hasRun('INTERNAL', `The reply ${reason}. The transaction was rolled back.`);
}
