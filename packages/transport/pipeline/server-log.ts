import type { LoggerService } from '@nestjs/common';
import { channels, messageOf, type RefusalReason, ThrottledLog } from '../../core/index.js';
import { type Failure, quote } from '../../protocol/index.js';

/** The warnings that peers and outages can cause, each kind with its own rate limit. */
export class ServerLog extends ThrottledLog<
  'peer' | 'overload' | 'event' | 'reply' | 'store' | 'lost-write' | 'registry' | 'key-table'
> {
  constructor(private readonly nestLogger: LoggerService) {
    super(nestLogger);
  }

  /** Logs an error that the app's own code has thrown where nothing else can catch it. */
  error(error: unknown): void {
    this.nestLogger.error(error);
  }

  /** Publishes a refusal, and logs it if `failure` is given. */
  refused(
    pattern: string,
    handlerPattern: string | undefined,
    reason: RefusalReason,
    failure?: Failure,
  ): void {
    channels.refusal.publish({ pattern, reason, handlerPattern });
    if (failure) this.warn('overload', `Refused ${quote(pattern)}. ${failure.message}`);
  }

  storeFailed(error: unknown): void {
    this.warn('store', `The idempotency store failed: ${messageOf(error)}`);
  }
}
