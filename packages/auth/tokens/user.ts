import { types } from 'node:util';
import { scopeWithIssuer, USER_SCOPE, type WireUser } from '../../transport/index.js';
import { Refusal } from '../refusal.js';

/** A verified token's payload. */
// oxlint-disable-next-line typescript/no-explicit-any -- `mapUser` reaches into shapes that only its author knows
export type Claims = Readonly<Record<string, any>>;

/** Under this key a user keeps the `sub` of its token, where `mapUser` has given it another. */
export const TOKEN_SUB = Symbol.for('nestwire.token-sub');

/** Set on a user whose roles came as one string with spaces, which was taken for several. */
export const HAS_SPLIT_ROLES = Symbol.for('nestwire.split-roles');

export type UserMapper = (claims: Claims) => object | Promise<object>;
export type TokenFilter = (claims: Claims, header: Claims) => unknown;

/** What `mapUser` has returned, as `readMapped` found it. */
export interface MappedUser {
  /** Each overrides the claim of its name. */
  readonly fields: object;
  /** An entity's other getters, which run only if the application reads them from the user. */
  readonly getters: PropertyDescriptorMap;
}

/**
 * The user that claims describe, with `mapped` laid over them. It is frozen, since calls share it, and
 * so is all that it has from the token. `parsed` is what `objectsIn` found in the claims.
 * `issuer` is given where users of several issuers could have the same `sub`.
 */
export function toUser(
  claims: Claims,
  parsed: ReadonlySet<unknown>,
  mapped: MappedUser | undefined,
  issuer: string | undefined,
): WireUser {
  const fields: Record<string, unknown> = { ...claims, ...mapped?.fields };
  if (typeof fields.sub === 'number' && Math.abs(fields.sub) > Number.MAX_SAFE_INTEGER) {
    throw Refusal.invalid(
      'its "sub" is a number past 2^53, which has been rounded, and may equal another user\'s',
    );
  }
  const sub = typeof fields.sub === 'number' ? String(fields.sub) : fields.sub;
  if (typeof sub !== 'string' || sub === '')
    throw Refusal.invalid('it has no "sub", and "mapUser" gave none');
  const roles = toNames(fields.roles);
  const user = {
    ...protect(fields, parsed),
    ...(typeof claims.sub === 'string' && sub !== claims.sub && { [TOKEN_SUB]: claims.sub }),
    ...(typeof fields.roles === 'string' && roles.length > 1 && { [HAS_SPLIT_ROLES]: true }),
    // For a guard of the application's own that sets the user from `TokenService.verify`. Idempotency keys
    // can then still tell user 42 of one issuer from another's user 42.
    ...(issuer !== undefined && { [USER_SCOPE]: scopeWithIssuer(issuer, sub) }),
    sub,
    roles,
    permissions: toNames(fields.permissions),
  };
  Object.defineProperties(user, mapped?.getters ?? {});
  return Object.freeze(user);
}

/**
 * The arrays and objects in a token's claims. Take them before `accept` and `mapUser` run, since those
 * can put objects of the application's there.
 */
export function objectsIn(claims: Claims): ReadonlySet<unknown> {
  const found = new Set<object>([claims]);
  for (const object of found) {
    for (const value of Object.values(object) as unknown[]) {
      if (typeof value === 'object' && value !== null) found.add(value);
    }
  }
  return found;
}

/**
 * Reads the own fields of what `mapUser` has returned, and any other that has the name of a claim, such
 * as an entity's `get roles()` or a column of a Mongoose or Sequelize document. If one of those throws,
 * so does this, and the claim never stands in for it. The other getters are not run, since an ORM's may
 * start a query, or throw for a relation that is not loaded.
 */
export function readMapped(mapped: unknown, claims: Claims): MappedUser | undefined {
  if (typeof mapped !== 'object' || mapped === null) return undefined;
  const own = { ...mapped };
  const claimNames = new Set(['sub', 'roles', 'permissions', ...Object.keys(claims)]);
  const overrides = [...claimNames]
    .filter((name) => !Object.hasOwn(own, name))
    .flatMap((name) => readField(mapped, name));
  const getters = gettersOf(mapped)
    .filter((name) => !claimNames.has(name) && !Object.hasOwn(own, name))
    .map((name) => [name, { get: (): unknown => Reflect.get(mapped, name) }] as const);
  return {
    fields: { ...own, ...Object.fromEntries(overrides) },
    getters: Object.fromEntries(getters),
  };
}

/** The name and value of a field, or nothing for a method or a name that the object lacks. */
function readField(object: object, name: string): [string, unknown][] {
  if (name === '__proto__') return [];
  // A Proxy may have a value for a name that `in` does not find.
  const value: unknown = Reflect.get(object, name);
  if (typeof value === 'function' || (value === undefined && !(name in object))) return [];
  // A lazy relation gives a promise that nobody awaits. Its failure must not end the process.
  if (types.isPromise(value)) value.catch(() => undefined);
  return [[name, value]];
}

/** The names of an object's getters, with those that it inherits. */
function gettersOf(object: object | null): string[] {
  if (object === null) return [];
  const own = Object.entries(Object.getOwnPropertyDescriptors(object))
    .filter(([name, field]) => field.get !== undefined && name !== '__proto__')
    .map(([name]) => name);
  return [...own, ...gettersOf(Object.getPrototypeOf(object) as object | null)];
}

/** A list of names, or one string of them with spaces between, as OAuth's `scope` is. */
function toNames(value: unknown): readonly string[] {
  const items: unknown[] =
    typeof value === 'string' ? value.split(' ') : Array.isArray(value) ? Array.from(value) : [];
  return Object.freeze(
    items.filter((item): item is string => typeof item === 'string' && item !== ''),
  );
}

/**
 * The fields, with a frozen copy in place of each object that came from the token. The original is not
 * frozen, since `mapUser` may have kept it, as in `account.teams = claims.teams`. Any other object is
 * the application's, such as a tenant from its cache, and is shared as it is.
 */
function protect(fields: object, parsed: ReadonlySet<unknown>): object {
  const copies = new Map<unknown, object>();
  const fill = (copy: object, original: object): object => {
    for (const [key, value] of Object.entries(original)) {
      // An assignment would take a claim named "__proto__" for the prototype.
      Object.defineProperty(copy, key, { value: copyOf(value), enumerable: true });
    }
    return copy;
  };
  const copyOf = (value: unknown): unknown => {
    if (!parsed.has(value)) return value;
    const known = copies.get(value);
    if (known) return known;
    const copy = Array.isArray(value) ? [] : {};
    copies.set(value, copy);
    return Object.freeze(fill(copy, value as object));
  };
  return fill({ ...fields }, fields);
}
