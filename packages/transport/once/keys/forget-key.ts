import {
  callback,
  optional,
  OptionError,
  resolveOptions,
  type SqlQuery,
} from '../../../core/index.js';
import { quote } from '../../../protocol/index.js';
import { chainOf } from '../../pipeline/route.js';
import { type KeyedRoute, policyOfHandler } from '../keyed-route.js';
import type { RecordOwner } from '../lease.js';
import { canonicalPattern } from './call-key.js';
import { asText, digestOfKey } from './key-policy.js';

export interface ForgetKeyOptions {
  /** What the handler's `scope` gave, or else the user's `sub`. Default: none, as for a call with no user. */
  scope?: string | number | bigint;
  /** Reaches the database, for a handler with a `keyTable`. */
  query?: SqlQuery;
}

/** Removes a key's record for each of a pattern's handlers, and resolves to whether there was any. */
export async function forgetKey(
  { config, leases }: RecordOwner,
  route: KeyedRoute | undefined,
  sent: string,
  givenKey: unknown,
  options: ForgetKeyOptions | undefined,
): Promise<boolean> {
  const { scope = null, query } = resolveOptions('forgetKey', options, {
    scope: optional(readScope),
    query: optional(callback<SqlQuery>()),
  });
  const key = asText(givenKey);
  const store = config.idempotencyStore;
  if (!key) throw new TypeError('forgetKey: the key must be a string or a whole number.');
  if (!route?.isIdempotent)
    throw new TypeError(`forgetKey: ${quote(sent)} has no @Idempotent handler on this server.`);
  const tables = route.policies.map((policy) => policy.options.keyTable);
  if (!query && tables.some(Boolean))
    throw new TypeError(
      `forgetKey: ${quote(sent)} keeps its keys in a keyTable, so the option "query" is needed.`,
    );
  if (!store.forget && !tables.every(Boolean))
    throw new TypeError(
      'forgetKey: the idempotency store has no forget() method. Add it to the store.',
    );

  let wasFound = false;
  for (const link of chainOf(route.handler)) {
    const policy = policyOfHandler(link);
    if (!policy) continue;
    const handler = link.isEventHandler ? String(link.extras?.['nestwire:name']) : '';
    const { keyTable } = policy.options;
    for (const pattern of new Set([canonicalPattern(sent, route.pattern), sent])) {
      for (const provider of link.isEventHandler ? [undefined, leases.ownerPrefix] : [undefined]) {
        const digest = digestOfKey({
          service: config.service,
          pattern,
          handler,
          scope,
          key,
          provider,
        });
        const result = await (keyTable ? keyTable.forget(query!, digest) : store.forget!(digest));
        if (result === 'running')
          throw new Error(
            'forgetKey: a call with this key is still running. Try again when it has ended.',
          );
        wasFound ||= result === true || result === 'forgotten';
      }
    }
  }
  return wasFound;
}

function readScope(value: unknown): string {
  const scope = asText(value);
  if (scope) return scope;
  throw new OptionError('must be a string or a whole number');
}
