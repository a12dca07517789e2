import { type Failure, notRun, RequestFlag } from '../../../protocol/index.js';
import { IDEMPOTENCY_KEY, KEY_WITH_INPUT, MAX_KEY_LENGTH } from '../../idempotency-key.js';
import { WireError } from '../../errors/wire-error.js';
import type { Interceptors } from '../../nest/interceptor-hook.js';
import type { ServerCall } from '../../pipeline/server-call.js';
import { USER_SCOPE, type WireContext } from '../../pipeline/wire-context.js';
import type { RecordOwner } from '../lease.js';
import { asText, digestOfKey, type KeyOptions } from './key-policy.js';

const BAD_KEY = `This handler needs an idempotency key of 1 to ${MAX_KEY_LENGTH} characters.`;

/** The name of a call's record. */
export interface CallKey {
  readonly digest: string;
  /** The name that releases before 0.3 give it, if that differs: they did not sort an object pattern's fields. */
  readonly alias: string | undefined;
  /** Whether the caller sent a token, and yet has no scope, so that it shares its keys with all others. */
  readonly isShared: boolean;
}

/** Undefined if the call has no key, and needs none. It throws if the key or its scope is unusable. */
export function keyOf(
  call: ServerCall,
  args: unknown[],
  interceptors: Interceptors,
  options: KeyOptions,
  { config, leases }: RecordOwner,
): CallKey | undefined {
  const [payload, context] = args as [unknown, WireContext];
  const given = options.key?.(payload, context) ?? call.getHeader(IDEMPOTENCY_KEY);
  if (given === undefined && !options.required) return undefined;
  const key = asText(given);
  if (call.input || !key || key.length > MAX_KEY_LENGTH)
    throw refusal(call, notRun('INVALID_ARGUMENT', call.input ? KEY_WITH_INPUT : BAD_KEY));

  const { pattern: sent, flags } = call.request;
  const route = call.route!;
  const parts = {
    service: config.service,
    pattern: canonicalPattern(sent, route.pattern),
    handler: route.handler.isEventHandler ? interceptors.handlerName : '',
    scope: scopeOf(options, payload, context),
    key,
    provider:
      call.kind === 'event' && flags & RequestFlag.Broadcast ? leases.ownerPrefix : undefined,
  };
  return {
    digest: digestOfKey(parts),
    alias: parts.pattern === sent ? undefined : digestOfKey({ ...parts, pattern: sent }),
    isShared: parts.scope === null && call.authorization !== undefined,
  };
}

/**
 * The pattern that a key belongs to. An object pattern counts as its handler declared it, in whatever order
 * the caller sent its fields. Under a wildcard, `order.a` and `order.b` each have keys of their own.
 */
export function canonicalPattern(sent: string, declared: string): string {
  return /^[[{]/.test(declared) ? declared : sent;
}

export function refusal(call: ServerCall, failure: Failure): WireError {
  return call.refusal(new WireError({ ...failure, pattern: call.request.pattern }));
}

function scopeOf(options: KeyOptions, payload: unknown, context: WireContext): string | null {
  const { user } = context;
  if (!options.scope && !user) return null;
  const scope = asText(
    options.scope
      ? options.scope(payload, context)
      : ((user as { [USER_SCOPE]?: string })[USER_SCOPE] ?? user?.sub),
  );
  if (scope) return scope;
  // Sharing a scope instead would hand one user's reply to another.
  throw new Error(
    '@Idempotent: `scope` returned nothing, or the user has no `sub`. A number past 2^53 counts as none, since it has been rounded.',
  );
}
