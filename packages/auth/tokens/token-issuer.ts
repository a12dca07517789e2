import type { TokenIssuer } from '../../transport/index.js';
import type { AuthConfig } from '../auth-options.js';

/** Which of an app's issuers checks a token with this `iss` claim. Undefined if none does. */
export function issuerOf(
  { issuers, mainIssuer }: AuthConfig,
  iss: unknown,
): TokenIssuer | undefined {
  const name = typeof iss === 'string' ? iss : undefined;
  if (name !== undefined && issuers.some(({ issuer }) => issuer === name))
    return { kind: 'listed', name, isBesideMain: mainIssuer !== undefined };
  if (!mainIssuer) return undefined;
  if (mainIssuer.issuer === undefined) return { kind: 'unnamed', name };
  return { kind: 'main', name: mainIssuer.issuer };
}
