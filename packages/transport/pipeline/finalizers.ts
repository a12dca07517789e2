// RxJS throws the error of an app's `finalize` callback at whoever ends the subscription. If that is a plain
// observer, such as the one that Nest 12.9 puts around a handler, the error is uncaught and ends the process.
import { Observable } from 'rxjs';
import type { ServerLog } from './server-log.js';

/** Runs `end`, which ends a subscription, and logs what the app's `finalize` callbacks throw. */
export function catchingFinalizers(log: ServerLog, end: () => void): void {
  try {
    end();
  } catch (error) {
    log.error(error);
  }
}

/** The same values, from an Observable that can be unsubscribed from without a throw. */
export function withFinalizersCaught(
  log: ServerLog,
  values: Observable<unknown>,
): Observable<unknown> {
  return new Observable((subscriber) => {
    const subscription = values.subscribe({
      next: (value) => catchingFinalizers(log, () => subscriber.next(value)),
      error: (error: unknown) => catchingFinalizers(log, () => subscriber.error(error)),
      complete: () => catchingFinalizers(log, () => subscriber.complete()),
    });
    return () => catchingFinalizers(log, () => subscription.unsubscribe());
  });
}
