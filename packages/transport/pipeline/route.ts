import type { MessageHandler } from '@nestjs/microservices';
import { NestKey } from '../nest/metadata.js';
import type { HandlerLimit } from './limits/handler-limit.js';

/** What decorators, and the server as it adds a handler, record about that handler. */
export type HandlerMark =
  | 'nestwire:idempotent'
  | 'nestwire:repeatable'
  | 'nestwire:limit'
  | 'nestwire:arguments'
  | 'nestwire:named-parameters'
  | 'nestwire:hooked'
  | 'nestwire:added-by-hand';

/** A pattern's handler, and what the pipeline must know of it. */
export interface Route {
  /** For an event with several handlers this is the first, which calls the others. */
  readonly handler: MessageHandler;
  /** The pattern that the handler was declared with. */
  readonly pattern: string;
  /** Whether any of its handlers is `@Idempotent`. */
  readonly isIdempotent: boolean;
  /** Whether the app has called `registerPreRequestHook`, so that hooks stand outside the guards. */
  readonly hasPreRequestHooks: boolean;
  /** One for each of its handlers that has `@MaxConcurrentCalls`. */
  readonly limits: readonly HandlerLimit[];
}

/** The mark goes into the `extras` of `@MessagePattern`, which is all that a transport sees of a handler. */
export function markHandler(method: object, mark: HandlerMark, value: unknown = true): void {
  const extras = Reflect.getMetadata(NestKey.PatternExtras, method) as object | undefined;
  Reflect.defineMetadata(NestKey.PatternExtras, { ...extras, [mark]: value }, method);
}

export function hasMark(handler: MessageHandler, mark: HandlerMark): boolean {
  return handler.extras?.[mark] === true;
}

/** A pattern's handlers. Nest links those of an event into a list. */
export function chainOf(handler: MessageHandler): MessageHandler[] {
  return handler.next ? [handler, ...chainOf(handler.next)] : [handler];
}
