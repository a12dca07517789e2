import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { type Failure, notRun } from '../../../protocol/index.js';
import type { WireError } from '../../errors/wire-error.js';
import type { CallResponse } from '../call-response.js';
import type { CallSite } from '../call-site.js';
import type { ClientInterceptor, OutgoingCall } from '../client-options.js';
import { EventLine } from './event-line.js';

/** What stands around one call's interceptors. */
export interface InterceptorHost {
  /** An interceptor has passed the call on, perhaps with another time limit. It throws to refuse that. */
  onPassedOn(call: OutgoingCall): void;
  /** An interceptor's `next` has rejected. It holds the call again, as it was given it. */
  onPassedBack(call: OutgoingCall): void;
  /** The last interceptor's `next`. */
  send(call: OutgoingCall): Promise<CallResponse>;
  /** The error for an interceptor's mistake, with the outcome of the call so far. */
  errorFor(failure: Failure): WireError;
}

type Next = Parameters<ClientInterceptor>[1];

const NEVER_SENT = notRun(
  'INTERNAL',
  'An interceptor returned without calling next(). It must call that, or throw.',
);
export const SENT_ALREADY = notRun(
  'INTERNAL',
  'An interceptor may call next() again only after the earlier one has rejected.',
);

/** One call's run through the interceptors. */
interface Run {
  isOver: boolean;
  /** The order of the events that its interceptors emit. */
  line: EventLine | undefined;
}

/** One client's interceptors, and what its calls share on their way through them. */
export class ClientInterceptors {
  /** Interceptors are given a `WireError`. The client's `serializeError` is only for the caller. */
  readonly innerSite: CallSite;
  private readonly line = new EventLine();
  private readonly runs = new AsyncLocalStorage<Run>();

  constructor(
    readonly site: CallSite,
    private readonly interceptors: readonly ClientInterceptor[],
  ) {
    this.innerSite = { ...site, serializeError: (error) => error };
  }

  /**
   * The line for an event that is being emitted. Say that an interceptor awaits an audit event of its own.
   * In the client's line, that would wait for the very event that the interceptor holds.
   */
  currentLine(): EventLine {
    const run = this.runs.getStore();
    if (!run || run.isOver) return this.line;
    run.line ??= new EventLine();
    return run.line;
  }

  /**
   * Each interceptor, and the sending, starts in the async context of the caller. One that queues calls goes
   * on with Bob's when Ann's has ended, and the client's `headers` function would then read Ann's token.
   */
  run(first: OutgoingCall, host: InterceptorHost): Promise<unknown> {
    const run: Run = { isOver: false, line: undefined };
    const scope = this.runs.run(run, () => new AsyncResource('WireInterceptors'));
    const enter = (level: number, call: OutgoingCall): Promise<CallResponse> =>
      Promise.try(() => {
        host.onPassedOn(call);
        const interceptor = this.interceptors.at(level);
        if (!interceptor) return scope.runInAsyncScope(() => host.send(call));
        const passOn: Next = (passed) => enter(level + 1, passed);
        return scope.runInAsyncScope(() => intercept(interceptor, call, passOn, host));
      });
    return enter(0, first).finally(() => {
      run.isOver = true;
    });
  }
}

/**
 * Runs one interceptor. Unless that throws, the result is its latest `next`'s, whatever it returns. So one
 * that swallows an error, or does not await, cannot make a circuit breaker around it count a success.
 */
async function intercept(
  interceptor: ClientInterceptor,
  call: OutgoingCall,
  passOn: Next,
  host: InterceptorHost,
): Promise<CallResponse> {
  let latest: Promise<CallResponse> | undefined;
  let mayPassOn = true;
  await interceptor(call, (passed) => {
    if (!mayPassOn) {
      const refusal = Promise.reject(host.errorFor(SENT_ALREADY));
      // The interceptor need not await it.
      refusal.catch(() => undefined);
      return refusal;
    }
    mayPassOn = false;
    latest = passOn(passed);
    latest.catch(() => {
      mayPassOn = true;
      host.onPassedBack(call);
    });
    return latest;
  });
  if (!latest) throw host.errorFor(NEVER_SENT);
  return latest;
}
