import type { MessageHandler } from '@nestjs/microservices';
import { IDEMPOTENCY_KEY } from '../idempotency-key.js';
import { chainOf, hasMark, type Route } from '../pipeline/route.js';
import type { ServerCall } from '../pipeline/server-call.js';
import type { KeyPolicy } from './keys/key-policy.js';

/** A route, with what `@Idempotent` and `@Repeatable` say of its handlers. */
export interface KeyedRoute extends Route {
  readonly isRepeatable: boolean;
  /** The policy of each `@Idempotent` handler. An event can have several. */
  readonly policies: readonly KeyPolicy[];
  /** Whether a duplicate may take over an abandoned key, in every handler. */
  readonly recovers: boolean;
  /** Whether an idempotency key would be honoured by every handler that needs one. */
  readonly takesKey: boolean;
}

export function keyedRouteOf(handler: MessageHandler, pattern: string): Omit<KeyedRoute, 'limits'> {
  const chain = chainOf(handler);
  const isIdempotent = (link: MessageHandler): boolean => policyOfHandler(link) !== undefined;
  const isRepeatable = (link: MessageHandler): boolean => hasMark(link, 'nestwire:repeatable');
  return {
    handler,
    pattern,
    isIdempotent: chain.some(isIdempotent),
    hasPreRequestHooks: hasMark(handler, 'nestwire:hooked'),
    isRepeatable: chain.every(isRepeatable),
    policies: chain.flatMap((link) => policyOfHandler(link) ?? []),
    recovers: chain.every((link) => policyOfHandler(link)?.options.onAbandoned === 'run'),
    takesKey:
      chain.some(isIdempotent) && chain.every((link) => isIdempotent(link) || isRepeatable(link)),
  };
}

export function policyOfHandler(handler: MessageHandler): KeyPolicy | undefined {
  return handler.extras?.['nestwire:idempotent'] as KeyPolicy | undefined;
}

/** Whether the caller has sent a key, or a handler reads one from the payload, which is not decoded yet. */
export function mayHaveKey(call: ServerCall, { policies }: KeyedRoute): boolean {
  return policies.some(
    ({ options }) => options.key || call.getHeader(IDEMPOTENCY_KEY) !== undefined,
  );
}
