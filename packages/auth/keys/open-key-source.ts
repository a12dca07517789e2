import type { AuthConfig } from '../auth-options.js';
import type { IssuerConfig } from '../issuer-options.js';
import type { Outages } from '../outages.js';
import { loadJose } from './jose.js';
import { type Algorithm, algorithmsFor } from './key-material.js';
import { KeyServer } from './key-server.js';
import type { KeySource } from './key-source.js';
import { RemoteKeySource } from './remote-key-source.js';

/** The keys that an issuer's options give, or else those of its key server. */
export async function openKeySource(
  issuer: IssuerConfig,
  config: AuthConfig,
  outages: Outages,
): Promise<KeySource> {
  const { verifyingKeys } = issuer;
  if (verifyingKeys.length === 0) {
    const jose = await loadJose(
      issuer.jwksUri ? 'the option "jwksUri"' : 'discovery from "issuer"',
    );
    return new RemoteKeySource(new KeyServer(jose, issuer), config, outages);
  }
  return {
    generation: 0,
    keysFor: ({ alg }) =>
      Promise.resolve(verifyingKeys.filter((key) => algorithmsFor(key).includes(alg as Algorithm))),
    reload: () => Promise.resolve(false),
  };
}
