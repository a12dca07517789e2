import { quote } from '../../transport/index.js';
import { fetchDocument } from './fetch-document.js';

/** Finds an issuer's key set by OpenID Connect discovery. */
export async function discoverKeySet(issuer: string): Promise<URL> {
  const url = `${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`;
  const document = await fetchDocument(url, 'the discovery document', '*/*');
  if (typeof document.issuer !== 'string') {
    throw new Error(
      'the server of the discovery document answered 200 with JSON that names no issuer.',
    );
  }
  if (document.issuer !== issuer) {
    throw new Error(
      `the discovery document is for the issuer ${quote(document.issuer)}. The option "issuer" must equal that exactly.`,
    );
  }
  const location = String(document.jwks_uri);
  // Keys that came over plain HTTP would undo the protection of an https: issuer.
  const allowed = ['https:', new URL(issuer).protocol];
  if (URL.canParse(location) && allowed.includes(new URL(location).protocol))
    return new URL(location);
  throw new Error('the discovery document has no https: jwks_uri.');
}
