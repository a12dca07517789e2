import { USER_SCOPE, type WireUser } from '../../transport/index.js';
import { Refusal } from '../refusal.js';

/** A verified token's payload. */
// oxlint-disable-next-line typescript/no-explicit-any -- `mapUser` reaches into shapes that only its author knows
export type Claims = Readonly<Record<string, any>>;

/** Under this key a user keeps the `sub` of its token, where `mapUser` has given it another. */
export const TOKEN_SUB = Symbol.for('nestwire.token-sub');

/** Set on a user whose roles came as one string with spaces, which was taken for several. */
export const HAS_SPLIT_ROLES = Symbol.for('nestwire.split-roles');

export type UserMapper = (claims: Claims) => object;
export type TokenFilter = (claims: Claims, header: Claims) => unknown;

/**
 * The user that claims describe, with `mapped` laid over them. It is frozen, since calls share it.
 * `issuer` is given where users of several issuers could have the same `sub`.
 */
export function toUser(
  claims: Claims,
  mapped: object | undefined,
  issuer: string | undefined,
): WireUser {
  const fields: Record<string, unknown> = { ...claims, ...mapped };
  if (typeof fields.sub === 'number' && Math.abs(fields.sub) > Number.MAX_SAFE_INTEGER) {
    throw Refusal.invalid(
      'its "sub" is a number past 2^53, which has been rounded, and may equal another user\'s',
    );
  }
  const sub = typeof fields.sub === 'number' ? String(fields.sub) : fields.sub;
  if (typeof sub !== 'string' || sub === '')
    throw Refusal.invalid('it has no "sub", and "mapUser" gave none');
  const roles = toNames(fields.roles);
  return freezeDeep({
    ...fields,
    ...(typeof claims.sub === 'string' && sub !== claims.sub && { [TOKEN_SUB]: claims.sub }),
    ...(typeof fields.roles === 'string' && roles.length > 1 && { [HAS_SPLIT_ROLES]: true }),
    // Idempotency keys are scoped by this in place of `sub`, so that user 42 of one issuer is never
    // given the reply of another's user 42. The NUL keeps it from equalling an ordinary `sub`.
    ...(issuer !== undefined && { [USER_SCOPE]: `\0${JSON.stringify([issuer, sub])}` }),
    sub,
    roles,
    permissions: toNames(fields.permissions),
  });
}

/** A list of names, or one string of them with spaces between, as OAuth's `scope` is. */
function toNames(value: unknown): string[] {
  const items: unknown[] =
    typeof value === 'string' ? value.split(' ') : Array.isArray(value) ? value : [];
  return items.filter((item): item is string => typeof item === 'string' && item !== '');
}

/**
 * Freezes arrays and plain objects. An instance of a class, such as an entity that `mapUser` has
 * loaded, is the application's, and is left as it is.
 */
function freezeDeep<T>(value: T): T {
  const isData =
    Array.isArray(value) || (value as object | null | undefined)?.constructor?.name === 'Object';
  if (isData && !Object.isFrozen(value))
    Object.values(Object.freeze(value) as object).forEach(freezeDeep);
  return value;
}
