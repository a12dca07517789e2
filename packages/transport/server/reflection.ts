import type { MessageHandler } from '@nestjs/microservices';
import { throwError } from 'rxjs';
import type { BoundMethod } from '../nest/handler-binding.js';
import { policyOfHandler } from '../once/keyed-route.js';
import type { PatternInfo } from '../pattern.js';
import { accessControlAmong } from '../pipeline/access-control.js';
import { chainOf } from '../pipeline/route.js';
import type { WireContext } from '../pipeline/wire-context.js';

/** The handler that answers `listPatterns`. */
export function reflectionOf(handlers: ReadonlyMap<string, MessageHandler>): MessageHandler {
  const reflect: MessageHandler = async (_data, context: WireContext) => {
    const all = [...handlers].flatMap(([pattern, first]) =>
      chainOf(first).map((handler) => ({ pattern, handler, bound: boundOf(handler) })),
    );
    const control = accessControlAmong(all.map(({ handler }) => handler));
    try {
      await control?.requireToken(context);
    } catch (error) {
      return throwError(() => error);
    }
    return all.map(({ pattern, handler, bound }): PatternInfo => ({
      pattern,
      kind: handler.isEventHandler ? 'event' : 'message',
      idempotent: policyOfHandler(handler) !== undefined,
      ...(bound && control?.describe(bound.type, bound.method)),
    }));
  };
  return Object.assign(reflect, { extras: { 'nestwire:repeatable': true } });
}

function boundOf({ extras }: MessageHandler): BoundMethod | undefined {
  return extras?.['nestwire:method'] as BoundMethod | undefined;
}
