// Nest decides what to do with an exception by `instanceof`. These patches steer two such decisions.
import { type ArgumentsHost, HttpException } from '@nestjs/common';
import { MESSAGES } from '@nestjs/core/constants.js';
import { isObservable, type Observable, throwError } from 'rxjs';
import { isThenable, processWide } from '../../core/index.js';
import { isFailedCall } from './failed-call.js';
import { sharedWithPatches } from './generation.js';
import type { Around } from './patch.js';

/** Gives the filter that is tried after all of the app's own, as Nest lists one, if this call has one. */
type LastFilter = (host: ArgumentsHost) => object | undefined;

/** Hears of each error that is about to be given to the filters. `context` is the handler's. */
type ExceptionListener = (context: unknown, error: unknown) => void;

/** Whether an error says only that the handler's work has stopped, as `context.signal` told it to. */
type AbortCheck = (context: unknown, error: unknown) => boolean;

/**
 * Nest logs any error that it does not know, with its stack. A handler that stops when its deadline
 * passes has done nothing wrong, so this gives Nest's own answer without the log.
 */
const QUIET_FILTER = {
  func: () => throwError(() => ({ status: 'error', message: MESSAGES.UNKNOWN_EXCEPTION_MESSAGE })),
  exceptionMetatypes: [],
};

const selection = processWide<{
  isForMessage: boolean;
  lastFilter?: LastFilter;
  onException?: ExceptionListener;
  isAbort?: AbortCheck;
}>('filter-selection', () => ({ isForMessage: false }));

const asyncAnswers = sharedWithPatches('async-filter-answers', () => new WeakSet<object>());

/** Whether this is an Observable, such as `throwError(...)`, that an async filter has resolved to. */
export function isAsyncFilterAnswer(value: unknown): value is Observable<unknown> {
  return isObservable(value) && asyncAnswers.has(value);
}

export function setExceptionListener(listener: ExceptionListener): void {
  selection.onException = listener;
}

export function setAbortCheck(isAbort: AbortCheck): void {
  selection.isAbort = isAbort;
}

export function setLastFilter(lastFilter: LastFilter): void {
  selection.lastFilter = lastFilter;
}

/**
 * Nest passes an error on only if it is an `RpcException` in a message handler, and an `HttpException`
 * in a controller. `WireError` can extend just one, so `instanceof HttpException` is taught to accept it.
 * Subclasses inherit the patch, but a `WireError` is no `NotFoundException`.
 */
export const recogniseFailedCall: Around<[unknown], boolean> = (type, args, hasInstance) =>
  (type === HttpException && isFailedCall(args[0])) || hasInstance.apply(type, args);

/**
 * For `@Catch`. Nest picks a filter by the exception alone, so a global `@Catch(HttpException)` filter
 * for messages would also take every HTTP route's errors from the app's own filters. This class matches
 * an `HttpException` only while Nest is picking a filter for a message.
 */
export class HttpExceptionInHandler {
  static [Symbol.hasInstance](value: unknown): boolean {
    return selection.isForMessage && value instanceof HttpException;
  }
}

/** Nest picks the filter synchronously, so a flag is enough to tell `HttpExceptionInHandler`. */
export const selectFilterForMessage: Around<[unknown, ArgumentsHost], unknown> = (
  handler,
  args,
  invoke,
) => {
  const [error, host] = args;
  const context: unknown = host.getArgs().at(-1);
  selection.onException?.(context, error);
  const last = selection.isAbort?.(context, error) ? QUIET_FILTER : selection.lastFilter?.(host);
  selection.isForMessage = true;
  try {
    const answer = invoke.apply(last ? withFilter(handler, last) : handler, args);
    return isThenable(answer) ? Promise.resolve(answer).then(noteAsyncAnswer) : answer;
  } finally {
    selection.isForMessage = false;
  }
};

function noteAsyncAnswer(answer: unknown): unknown {
  if (isObservable(answer)) asyncAnswers.add(answer);
  return answer;
}

/** A view of an `RpcExceptionsHandler`, with one more filter at the end of its private list. */
function withFilter(handler: object, last: object): object {
  const { filters } = handler as { filters: readonly object[] };
  return Object.create(handler, { filters: { value: [...filters, last] } }) as object;
}
