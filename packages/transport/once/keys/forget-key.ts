import {
  callback,
  type KeyRows,
  optional,
  OptionError,
  resolveOptions,
  type SqlQuery,
} from '../../../core/index.js';
import { quote } from '../../../protocol/index.js';
import { type AccessControl, accessControlAmong } from '../../pipeline/access-control.js';
import type { TokenIssuer } from '../../pipeline/call-parts.js';
import { chainOf } from '../../pipeline/route.js';
import { USER_SCOPE } from '../../pipeline/wire-context.js';
import { type KeyedRoute, policyOfHandler } from '../keyed-route.js';
import type { RecordOwner } from '../lease.js';
import { canonicalPattern, namesOf } from './call-key.js';
import { type KeyOwner, ownerOf, type User } from './key-owner.js';
import type { KeyOptions, KeyReader } from './key-options.js';
import { asText, type KeyPolicy, scopeAsText } from './key-policy.js';

export interface ForgetKeyOptions {
  /**
   * The user whose key it is, as the handler saw it: `context.user`, or its claims. It needs `sub`, and
   * with the option `issuers`, `iss` too.
   */
  user?: object;
  /**
   * What the handler's `scope` gave, in place of `user`. Or what the module's `scope` gave, beside `user`.
   * Default: what follows from `user`.
   */
  scope?: string | number | bigint;
  /** Reaches the database, for a key that is in a table. Default: the `database` of `WireModule`. */
  query?: SqlQuery;
}

/** Whom the application has named as a key's owner. */
interface Named {
  readonly user: (User & { readonly iss?: unknown }) | undefined;
  readonly scope: string | undefined;
}

/** Removes a key's records for each of a pattern's handlers, and resolves to whether there was any. */
export async function forgetKey(
  { config, leases }: RecordOwner,
  route: KeyedRoute | undefined,
  sent: string,
  givenKey: unknown,
  options: ForgetKeyOptions | undefined,
): Promise<boolean> {
  const { query, ...named } = resolveOptions('forgetKey', options, {
    user: optional(readUser),
    scope: optional(readScope),
    query: optional(callback<SqlQuery>()),
  });
  const key = asText(givenKey);
  const store = config.idempotencyStore;
  if (!key) throw new TypeError('forgetKey: the key must be a string or a whole number.');
  if (!route?.isIdempotent)
    throw new TypeError(`forgetKey: ${quote(sent)} has no @Idempotent handler on this server.`);
  const { policies } = route;
  if (named.user && named.scope && !policies.some((policy) => policy.options.tenant))
    throw new TypeError('forgetKey: give "user" or "scope", not both.');
  if (!query && policies.some((policy) => policy.isInDatabase && !policy.database))
    throw new TypeError(
      `forgetKey: ${quote(sent)} keeps its keys in a keyTable, so the option "query" is needed, or a "database" in WireModule.forRoot.`,
    );
  if (!store.forget && !policies.every((policy) => policy.isInDatabase))
    throw new TypeError(
      'forgetKey: the idempotency store has no forget() method. Add it to the store.',
    );

  // Every name is worked out first, so that a mistake in the options removes nothing.
  const { service } = config;
  const pattern = canonicalPattern(sent, route.pattern);
  const records = chainOf(route.handler).flatMap((link) => {
    const policy = policyOfHandler(link);
    if (!policy) return [];
    const handler = link.isEventHandler ? String(link.extras?.['nestwire:name']) : '';
    const tenant = tenantNamed(named, policy.options);
    const owner = ownerNamed(named, policy.options, accessControlAmong([link]));
    const providers = link.isEventHandler ? [undefined, leases.ownerPrefix] : [undefined];
    return providers
      .map((provider) => namesOf({ service, pattern, handler, tenant, key, provider }, owner, sent))
      .flatMap((names) => Object.values<string | undefined>({ ...names }))
      .flatMap((name) => (name ? [{ name, policy }] : []));
  });

  let wasFound = false;
  for (const { name, policy } of records) {
    const rows = rowsOf(policy);
    const result = await (rows
      ? rows.forget(query ?? policy.database!.query, name)
      : store.forget!(name));
    if (result === 'running')
      throw new Error(
        'forgetKey: a call with this key is still running. Try again when it has ended.',
      );
    wasFound ||= result === true || result === 'forgotten';
  }
  return wasFound;
}

/** Undefined if the handler's keys are in the store. */
function rowsOf({ options, database }: KeyPolicy): KeyRows | undefined {
  return options.transactional ? database?.rows : options.keyTable;
}

function tenantNamed({ user, scope }: Named, { tenant }: KeyOptions): string | undefined {
  if (!tenant) return undefined;
  return scope ?? scopeOfUser(tenant, user);
}

function ownerNamed(
  { user, scope }: Named,
  options: KeyOptions,
  control: AccessControl | undefined,
): KeyOwner {
  if (options.scope) return { scope: user ? scopeOfUser(options.scope, user) : (scope ?? null) };
  // Here a scope that is given has named the tenant.
  if (!user && options.tenant) return { scope: null };
  // The handler has no `scope` function, so a scope that is given is a `sub`. It counts as the main issuer's.
  if (!user)
    return scope ? ownerOf({ sub: scope }, control?.issuerOf(undefined))! : { scope: null };
  const issuer = control?.issuerOf(user.iss);
  if (control && !user[USER_SCOPE] && !isIssuerOf(user.iss, issuer))
    throw new TypeError(
      'forgetKey: the "iss" of the option "user" must be the "issuer", or one of the "issuers".',
    );
  const owner = ownerOf(user, issuer);
  if (owner) return owner;
  throw new TypeError('forgetKey: the option "user" must have a "sub".');
}

/** A partner's user with a missing or mistyped `iss` must not pass for the main issuer's user of that `sub`. */
function isIssuerOf(iss: unknown, issuer: TokenIssuer | undefined): boolean {
  if (issuer?.kind !== 'main') return issuer !== undefined;
  return iss === undefined ? !issuer.isBesideList : iss === issuer.name;
}

/** Asks a `scope` function, if the user is all that it reads. There is no call for it to read. */
function scopeOfUser(readScopeOf: KeyReader, user: object | undefined): string {
  const problem = new TypeError(
    'forgetKey: the scope of this handler does not follow from the user alone. Give the option "scope".',
  );
  const only = (fields: object): object =>
    new Proxy(fields, {
      get(target, name): unknown {
        if (Object.hasOwn(target, name)) return Reflect.get(target, name);
        throw problem;
      },
    });
  const scope = scopeAsText(readScopeOf(only({}), only(user ? { user } : {})));
  if (scope) return scope;
  throw problem;
}

function readUser(value: unknown): Named['user'] {
  if (typeof value === 'object') return value as Named['user'];
  throw new OptionError("must be an object of the user's claims");
}

function readScope(value: unknown): string {
  const scope = asText(value);
  if (scope) return scope;
  throw new OptionError('must be a string or a whole number');
}
