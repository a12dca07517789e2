/** A connected provider, as a balancer sees it. */
export interface Provider {
  /** `host:port`. */
  readonly address: string;
  /** Its share of the calls, relative to the others. Above zero. */
  readonly weight: number;
  /** This client's unanswered calls to it. */
  readonly load: number;
}

/** The call that a provider is being picked for. */
export interface BalancedCall {
  readonly pattern: string;
  /** The call's `hashKey` option. */
  readonly hashKey: string | undefined;
}

/**
 * Picks the provider for each attempt.
 *
 * @example
 * ```ts
 * const client = new WireClient({
 *   addresses: ['10.0.0.1:4000', '10.0.0.2:4000'],
 *   balancer: { pick: (providers) => providers.reduce((a, b) => (b.load < a.load ? b : a)) },
 * });
 * ```
 */
export interface Balancer {
  /**
   * Returns one of `providers`, which has at least two. While the fleet is steady, first attempts
   * are given the same array, so what is derived from it can be kept in a `WeakMap`.
   */
  pick<P extends Provider>(providers: readonly P[], call: BalancedCall): P;
}

/**
 * - `'declined'`: an error with a status below 500, which may be the right answer.
 * - `'failed'`: a refusal, a lost link or a status from 500 up.
 * - `'cancelled'`: the caller has stopped waiting, or the attempt was handed back through no fault
 *   of the provider's.
 */
export type AttemptEnd = 'answered' | 'declined' | 'failed' | 'cancelled';
