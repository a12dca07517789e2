import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { markdownTable, median } from './report.js';

const PICKS = 2_000_000;

/** What the default balancer spends on one pick, by the size of the fleet. */
export async function measurePicks() {
  // The balancers are not exported, so this reaches into the build.
  const { readBalancer } = await import(pathToFileURL(resolve('dist/esm/core/index.js')).href);
  const balancer = readBalancer();
  const call = { pattern: 'echo', hashKey: undefined };
  const fleets = [5, 50, 500].map((size) => ({
    providers: Array.from({ length: size }, (_, index) => ({
      address: `p${index}:1`,
      weight: 1 + (index % 3),
      load: 0,
    })),
    timings: [] as number[],
  }));
  for (let round = 0; round < 7; round++) {
    for (const { providers, timings } of fleets) {
      const startedAt = performance.now();
      for (let pick = 0; pick < PICKS; pick++) {
        const provider = balancer.pick(providers, call);
        provider.load = (provider.load + 1) & 7;
      }
      timings.push(((performance.now() - startedAt) * 1e6) / PICKS);
    }
  }
  const rows = fleets.map(({ providers, timings }) => [
    String(providers.length),
    median(timings).toFixed(0),
  ]);
  return markdownTable(['Providers', 'ns a pick'], rows);
}
