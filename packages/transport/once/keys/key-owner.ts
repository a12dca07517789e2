// Whose key it is. Both a call and `forgetKey` work that out here, from the user that the handler sees and
// the issuer that has signed the token.
//
// | The token's issuer is           | The key's scope is | It is also claimed under                          |
// | ------------------------------- | ------------------ | ------------------------------------------------- |
// | Not named, or there is no token | `sub`              |                                                   |
// | The option `issuer`             | `sub`              | The issuer and `sub`, ready for a move to the list |
// | One of the option `issuers`     | The issuer, `sub`  | `sub`, if release 0.3 would have used that        |
import type { TokenIssuer } from '../../pipeline/call-parts.js';
import { USER_SCOPE } from '../../pipeline/wire-context.js';
import { asText } from './key-policy.js';

export interface KeyOwner {
  /** Null for a call with no user and no `scope`. */
  readonly scope: string | null;
  /** The scope that the same user has once the option `issuer` has moved into `issuers`. */
  readonly listedScope?: string;
  /**
   * The scope that release 0.3 gives the same call. It lost the issuer if a guard made a new user object,
   * so other issuers' users may share this one.
   */
  readonly formerScope?: string;
}

export type User = { readonly sub?: unknown; readonly [USER_SCOPE]?: string };

/** Undefined if the user has no `sub`. `verified` is the issuer of the call's token, if that was checked. */
export function ownerOf(user: User, verified: TokenIssuer | undefined): KeyOwner | undefined {
  const sub = asText(user.sub);
  if (!sub) return undefined;
  // A guard of the application's own may have the user from `TokenService.verify`, unseen by `JwtGuard`.
  const marked = user[USER_SCOPE];
  if (marked) return { scope: scopeWithIssuer(issuerOfScope(marked), sub) };
  if (verified?.kind === 'main')
    return { scope: sub, listedScope: scopeWithIssuer(verified.name, sub) };
  if (verified?.kind !== 'listed') return { scope: sub };
  // Beside a main issuer, the bare `sub` belongs to that issuer's user.
  const formerScope = verified.isBesideMain ? undefined : sub;
  return { scope: scopeWithIssuer(verified.name, sub), formerScope };
}

/** Stored keys are found by this text, so it must never change. The NUL keeps it from equalling a `sub`. */
export function scopeWithIssuer(issuer: string, sub: string): string {
  return `\0${JSON.stringify([issuer, sub])}`;
}

function issuerOfScope(scope: string): string {
  return (JSON.parse(scope.slice(1)) as [issuer: string, sub: string])[0];
}
