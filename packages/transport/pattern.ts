/** The pattern of the call that `listPatterns` makes. No wildcard matches it. */
export const REFLECTION_PATTERN = 'nestwire.reflection';

/** A handler, as `WireClient.listPatterns` gives it. The last three are there if `WireAuthModule` is. */
export interface PatternInfo {
  /** As text. An object pattern is in Nest's normal form. */
  readonly pattern: string;
  readonly kind: 'message' | 'event';
  readonly idempotent: boolean;
  /** Whether a caller needs a token. */
  readonly token?: 'required' | 'optional' | 'none';
  /** The caller needs all of these. */
  readonly permissions?: readonly string[];
  /** The caller needs one role from each list. */
  readonly roles?: readonly (readonly string[])[];
}

/** An object pattern as it is after `Transport.TCP`'s trip through JSON: with no unset field, and `toJSON` applied. */
export function afterJson(pattern: unknown): unknown {
  try {
    return typeof pattern === 'object' ? JSON.parse(JSON.stringify(pattern)) : pattern;
  } catch {
    // JSON cannot hold a BigInt, but Nest's `normalizePattern` can, so the pattern is left as it
    // is.
    return pattern;
  }
}
