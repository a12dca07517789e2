import type { Type } from '@nestjs/common';
import type { MessageHandler } from '@nestjs/microservices';
import { throwError } from 'rxjs';
import type { BoundMethod } from '../nest/handler-binding.js';
import { policyOfHandler } from '../once/keyed-route.js';
import type { PatternInfo } from '../pattern.js';
import { chainOf } from '../pipeline/route.js';
import type { WireContext } from '../pipeline/wire-context.js';

/** The injection token of an app's `AccessControl`. */
export const ACCESS_CONTROL: unique symbol = Symbol.for('nestwire.access-control');

/** What `WireAuthModule` does for reflection. */
export interface AccessControl {
  /** Rejects unless the call has a valid token. */
  requireToken(context: WireContext): Promise<void>;
  describe(type: Type, method: object): Pick<PatternInfo, 'token' | 'permissions' | 'roles'>;
}

/** The handler that answers `listPatterns`. */
export function reflectionOf(handlers: ReadonlyMap<string, MessageHandler>): MessageHandler {
  const reflect: MessageHandler = async (_data, context: WireContext) => {
    const all = [...handlers].flatMap(([pattern, first]) =>
      chainOf(first).map((handler) => ({ pattern, handler, bound: boundOf(handler) })),
    );
    const modules = all.find(({ bound }) => bound)?.bound!.modules.values() ?? [];
    const control = Array.from(modules, ({ providers }) => providers.get(ACCESS_CONTROL)).find(
      Boolean,
    )?.instance as AccessControl | undefined;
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
