import type { Random } from '../backoff.js';
import type { Provider } from './balancer.js';

/**
 * A draw picks a column `i` and a number from 0 to 1. Below `shares[i]` it gives provider `i`, and
 * otherwise provider `aliases[i]`.
 */
interface AliasTable {
  readonly shares: readonly number[];
  readonly aliases: readonly number[];
}

const tables = new WeakMap<readonly Provider[], AliasTable>();

/** Draws an index by weight, in the same time for any number of providers (Walker's alias method). */
export function drawByWeight(providers: readonly Provider[], random: Random): number {
  let table = tables.get(providers);
  if (!table) {
    table = buildTable(providers);
    tables.set(providers, table);
  }
  const point = random() * providers.length;
  const column = Math.floor(point);
  return point - column < table.shares[column] ? column : table.aliases[column];
}

/**
 * Draws any provider but the one at `index`. If both draws could be the same provider, then in a
 * fleet of two, one that is stuck would still get a quarter of the calls.
 */
export function drawRival<P>(providers: readonly P[], index: number, random: Random): P {
  return providers[(index + 1 + Math.floor(random() * (providers.length - 1))) % providers.length];
}

function buildTable(providers: readonly Provider[]): AliasTable {
  const total = providers.reduce((sum, { weight }) => sum + weight, 0);
  const shares = providers.map(({ weight }) => (weight * providers.length) / total);
  const aliases = providers.map((_, index) => index);
  const under = aliases.filter((index) => shares[index] < 1);
  const over = aliases.filter((index) => shares[index] >= 1);
  while (under.length > 0 && over.length > 0) {
    const short = under.pop()!;
    const donor = over.pop()!;
    aliases[short] = donor;
    shares[donor] -= 1 - shares[short];
    if (shares[donor] < 1) under.push(donor);
    else over.push(donor);
  }
  return { shares, aliases };
}
