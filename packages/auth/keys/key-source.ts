import type { KeyObject } from 'node:crypto';
import type { JWSHeaderParameters } from 'jose' with { 'resolution-mode': 'import' };

/** Where the keys that check one issuer's tokens come from. Its methods reject if it is down. */
export interface KeySource {
  /**
   * Changes whenever the keys may have. A verified token is trusted only while this is what it was
   * at the check. While the keys are due to be fetched it is NaN, which equals nothing, so every
   * token is checked anew.
   */
  readonly generation: number;
  /** The keys that may have signed a token with this header. */
  keysFor(header: JWSHeaderParameters): Promise<KeyObject[]>;
  /** Fetches the keys again, unless that was done lately. Resolves to whether it did. */
  reload(): Promise<boolean>;
}
