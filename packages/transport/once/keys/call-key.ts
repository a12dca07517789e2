import { digest } from '../../../core/index.js';
import { type Failure, ignoreRejection, notRun, RequestFlag } from '../../../protocol/index.js';
import { IDEMPOTENCY_KEY, KEY_WITH_INPUT, MAX_KEY_LENGTH } from '../../idempotency-key.js';
import { WireError } from '../../errors/wire-error.js';
import type { Interceptors } from '../../nest/interceptor-hook.js';
import type { ServerCall } from '../../pipeline/server-call.js';
import type { WireContext } from '../../pipeline/wire-context.js';
import type { RecordOwner } from '../lease.js';
import { decodedValueOf } from './async-payload.js';
import { type KeyOwner, ownerOf } from './key-owner.js';
import {
  asText,
  digestOfKey,
  type KeyOptions,
  type KeyParts,
  type KeyPolicy,
  scopeAsText,
} from './key-policy.js';

const BAD_KEY = `This handler needs an idempotency key of 1 to ${MAX_KEY_LENGTH} characters.`;

/** The names of a key's records. A run holds all of them. */
export interface KeyNames {
  readonly digest: string;
  /** The name that releases before 0.3 give it, if that differs: they did not sort an object pattern's fields. */
  readonly unsorted: string | undefined;
  /** The name under `KeyOwner.listedScope`. */
  readonly listed: string | undefined;
  /** The name under `KeyOwner.formerScope`. */
  readonly former: string | undefined;
}

export interface CallKey extends KeyNames {
  /** Whether the caller sent a token, and yet has no scope, so that it shares its keys with all others. */
  readonly isShared: boolean;
}

/** Undefined if the call has no key, and needs none. It throws if the key or its scope is unusable. */
export function keyOf(
  call: ServerCall,
  args: unknown[],
  interceptors: Interceptors,
  policy: KeyPolicy,
  { config, leases }: RecordOwner,
): CallKey | undefined {
  const { options } = policy;
  const payload = decodedValueOf(args[0]);
  const context = args[1] as WireContext;
  const given = options.key?.(payload, context) ?? call.getHeader(IDEMPOTENCY_KEY);
  if (given === undefined && !options.required) return undefined;
  ignoreRejection(given);
  const key = asText(given);
  if (call.input || !key || key.length > MAX_KEY_LENGTH)
    throw refusal(call, notRun('INVALID_ARGUMENT', call.input ? KEY_WITH_INPUT : BAD_KEY));

  const { pattern: sent, flags } = call.request;
  const route = call.route!;
  const parts = {
    service: config.service,
    pattern: canonicalPattern(sent, route.pattern),
    handler: route.handler.isEventHandler ? interceptors.handlerName : '',
    tenant: tenantOfCall(options, payload, context),
    key,
    provider:
      call.kind === 'event' && flags & RequestFlag.Broadcast ? leases.ownerPrefix : undefined,
  };
  const owner = ownerOfCall(call, options, payload, context);
  if (!options.scope && call.issuer?.kind === 'unnamed') policy.noteIssuer(call.issuer.name);
  // The default store ends with its process, so none of its keys can meet another configuration or release.
  const isLasting = !config.hasDefaultStore || policy.isInDatabase;
  const names = namesOf(parts, isLasting ? owner : { scope: owner.scope }, sent);
  const { unsorted, listed, former } = names;
  const isShared = owner.scope === null && call.authorization !== undefined;
  return { digest: names.digest, unsorted, listed, former, isShared };
}

/** `sent` is the pattern as the caller has spelt it. */
export function namesOf(parts: KeyParts, owner: KeyOwner, sent: string): KeyNames {
  const { scope, listedScope, formerScope } = owner;
  return {
    digest: digestOfKey(parts, scope),
    unsorted: parts.pattern === sent ? undefined : digestOfKey({ ...parts, pattern: sent }, scope),
    listed: listedScope && digestOfKey(parts, listedScope),
    former: formerScope && digestOfKey(parts, formerScope),
  };
}

/**
 * What is stored as the fingerprint under a key's `former` name, which several issuers' users may share.
 * It matches only this user's repeat of this payload. To a provider of release 0.3 it is a conflict, so
 * that one does not run the key again.
 */
export function formerFingerprintOf(key: KeyNames, fingerprint: string): string {
  return digest(key.digest + fingerprint);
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

function ownerOfCall(
  call: ServerCall,
  options: KeyOptions,
  payload: unknown,
  context: WireContext,
): KeyOwner {
  const { user } = context;
  if (options.scope) {
    const scope = scopeAsText(options.scope(payload, context));
    if (scope) return { scope };
  } else {
    const owner = user ? ownerOf(user, call.issuer) : { scope: null };
    if (owner) return owner;
  }
  // Sharing a scope instead would hand one user's reply to another.
  throw new Error(
    '@Idempotent: `scope` returned nothing, or the user has no `sub`. A number past 2^53 counts as none, since it has been rounded.',
  );
}

function tenantOfCall(
  options: KeyOptions,
  payload: unknown,
  context: WireContext,
): string | undefined {
  if (!options.tenant) return undefined;
  const tenant = scopeAsText(options.tenant(payload, context));
  if (tenant) return tenant;
  throw new Error(
    'WireModule: `idempotency.scope` returned nothing, or a number past 2^53. Give a fixed text for calls that have no tenant, or give their handler a `scope` of its own.',
  );
}
