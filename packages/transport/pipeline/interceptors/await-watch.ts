/** When an interceptor was seen to wait: before it called the rest of the pipeline, or with an error. */
export type Wait = 'on-the-way-in' | 'with-the-error';

// An interceptor that works with promises needs a few microtasks even if it awaits nothing but the handler.
// From the moment at which `lastValueFrom(next.handle())` fails, a `catch` block or `from(promise)` runs in the
// first microtask, and an async `intercept` is seen to settle in the second. Any other `await` adds one.
const MICROTASKS_TO_RETRY = 1;
const MICROTASKS_TO_END = { observable: 1, promise: 2 };

/**
 * Tells whether one run of an interceptor awaits anything besides the handler.
 *
 * A transaction cannot be seen from outside, but it is never free: the interceptor awaits BEGIN before it
 * calls the handler or, as on MongoDB, at least awaits the rollback before it passes an error on. A
 * timeout, a logger or `retry(1)` does each of those steps at once.
 */
export class AwaitWatch {
  private isAtOnce = false;
  private returned: keyof typeof MICROTASKS_TO_END = 'observable';
  /** Counts microtasks, from when the interceptor met a setback until it retries or ends. */
  private setback: { microtasks: number } | undefined;

  constructor(private readonly onWait: (wait: Wait) => void) {}

  onReturnedPromise(): void {
    this.returned = 'promise';
  }

  /** The interceptor has subscribed to the rest of the pipeline, for the first time or as a retry. */
  onSubscribe(): void {
    const isPromptRetry = this.setback && this.setback.microtasks <= MICROTASKS_TO_RETRY;
    if (!this.isAtOnce && !isPromptRetry) this.onWait('on-the-way-in');
    this.setback = undefined;
  }

  /** The interceptor is about to learn that the rest of the pipeline has failed, or has been given up. */
  onSetback(): void {
    if (this.setback) return;
    const setback = { microtasks: 0 };
    this.setback = setback;
    const count = (): void => {
      if (this.setback !== setback) return;
      setback.microtasks++;
      if (setback.microtasks > MICROTASKS_TO_END[this.returned]) this.onWait('with-the-error');
      else void Promise.resolve().then(count);
    };
    void Promise.resolve().then(count);
  }

  /** The interceptor has ended. A value is not enough, since it may answer first and roll back after. */
  onEnd(): void {
    this.setback = undefined;
  }

  /** Runs a step of the interceptor's that follows on its call with no wait in between. */
  atOnce<Result>(step: () => Result): Result {
    this.isAtOnce = true;
    try {
      return step();
    } finally {
      this.isAtOnce = false;
    }
  }
}
