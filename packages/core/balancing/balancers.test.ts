import { expect, test } from 'vitest';
import { seededRandom } from '../../../test/support/random.js';
import { BALANCERS, type BalancerName } from './named-balancers.js';

const fleet = (...weights: number[]) =>
  weights.map((weight, index) => ({ address: `10.0.0.${index}:3000`, weight, load: 0 }));

function picks(name: BalancerName, providers: ReturnType<typeof fleet>, count: number) {
  const balancer = BALANCERS[name](seededRandom(1));
  return Array.from({ length: count }, (_, index) =>
    balancer.pick(providers, { pattern: 'p', hashKey: `user-${index}` }),
  );
}

test.each(Object.keys(BALANCERS) as BalancerName[])('%s honours weights', (name) => {
  const providers = fleet(1, 2, 7);
  const picked = picks(name, providers, 20_000);
  const shares = providers.map(
    (provider) => picked.filter((each) => each === provider).length / picked.length,
  );
  expect(shares).toEqual([0.1, 0.2, 0.7].map((share) => expect.closeTo(share, 1.5)));
});

test('round robin spreads a heavy provider among the others', () => {
  const providers = fleet(2, 1, 1);
  expect(picks('round-robin', providers, 4).map((each) => providers.indexOf(each))).toEqual([
    0, 1, 2, 0,
  ]);
});

test.each([2, 3, 50])('least loaded never picks the one stuck provider of %i', (size) => {
  const providers = fleet(...Array.from({ length: size }, () => 1));
  providers[0].load = 100;
  expect(picks('least-loaded', providers, 2000)).not.toContain(providers[0]);
});

test('least loaded looks at two providers, however many there are', () => {
  let looks = 0;
  const providers = fleet(...Array.from({ length: 500 }, () => 1)).map((each) =>
    Object.defineProperty(each, 'load', { get: () => looks++ && 0 }),
  );
  picks('least-loaded', providers, 100);
  expect(looks).toBe(200);
});

test('consistent hashing moves only the keys of a provider that leaves, in any order of the list', () => {
  const providers = fleet(1, 1, 1, 1, 1);
  const before = picks('consistent-hash', providers, 2000);
  const after = picks('consistent-hash', providers.slice(1).reverse(), 2000);
  expect(new Set(before.filter((provider, index) => provider !== after[index]))).toEqual(
    new Set([providers[0]]),
  );
});
