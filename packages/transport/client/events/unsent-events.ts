import type { LoggerService } from '@nestjs/common';
import { defer, type Observable } from 'rxjs';
import { messageOf, ThrottledLog } from '../../../core/index.js';
import { quote } from '../../../protocol/index.js';
import { isFailedCall, publicBodyOf } from '../../nest/failed-call.js';
import {
  busyClients,
  delayShutdownFor,
  flushEvents,
} from '../../nest/lifecycle/shutdown-events.js';
import type { BroadcastResult } from './outgoing-broadcast.js';
import type { ProcessHold } from '../process-hold.js';

/** A client's events that have not been taken, or confirmed, yet. Closing waits for them. */
export class UnsentEvents {
  private readonly events = new Set<Promise<unknown>>();
  private readonly log: ThrottledLog<'event'>;

  constructor(logger: LoggerService) {
    this.log = new ThrottledLog(logger);
  }

  get isEmpty(): boolean {
    return this.events.size === 0;
  }

  /** Keeps an event until `taken` settles, and logs its failure unless the result is subscribed to. */
  watch<Result>(
    taken: Promise<Result>,
    hold: ProcessHold | undefined,
    missesOf?: (result: Result) => BroadcastResult['failed'],
  ): Observable<Result> {
    let isObserved = false;
    const warn = (where: string, error: unknown): void => {
      if (!isObserved) this.warn(`An event was not delivered${where}: ${reasonOf(error)}`);
    };
    const letGo = hold?.take();
    const settled = taken
      .then(
        (result) =>
          missesOf?.(result).forEach(({ address, error }) => warn(` to ${address}`, error)),
        (error: unknown) => warn('', error),
      )
      .finally(() => {
        letGo?.();
        this.events.delete(settled);
        if (this.isEmpty) busyClients.delete(this.events);
      });
    if (this.isEmpty) busyClients.add(this.events);
    this.events.add(settled);
    delayShutdownFor(settled);
    return defer(() => {
      isObserved = true;
      return taken;
    });
  }

  warn(message: string): void {
    this.log.warn('event', message);
  }

  /** It also waits for those that come meanwhile: one that is handed back, or that a job or an interceptor emits. */
  flush(): Promise<void> {
    return flushEvents(this.events);
  }
}

/** A handler's own message is left out, since it may quote the payload. */
function reasonOf(error: unknown): string {
  if (!isFailedCall(error) || publicBodyOf(error)) return messageOf(error);
  return `${quote(error.pattern ?? '')} failed with ${error.code} (${error.statusCode}).`;
}
