/** A source of numbers in [0, 1). */
export type Random = () => number;

export interface Backoff {
  readonly firstMs: number;
  readonly maxMs: number;
}

/**
 * The pause after `failures` failures in a row (1 or more). It doubles each time, and its upper
 * half is random, so that callers who failed together do not return together.
 */
export function backoffMs(
  backoff: Backoff,
  failures: number,
  random: Random = Math.random,
): number {
  const ceilingMs = Math.min(backoff.maxMs, backoff.firstMs * 2 ** (failures - 1));
  return (ceilingMs * (1 + random())) / 2;
}
