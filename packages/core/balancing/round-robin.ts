import type { Balancer, Provider } from './balancer.js';

/** Providers in turn. A heavy one's extra turns are spread among the others', not bunched. */
export function roundRobin(): Balancer {
  const accounts = new WeakMap<Provider, { credit: number }>();
  return {
    pick(providers) {
      let totalWeight = 0;
      let richest = { credit: -Infinity };
      let picked = providers[0];
      for (const provider of providers) {
        let account = accounts.get(provider);
        if (!account) {
          account = { credit: 0 };
          accounts.set(provider, account);
        }
        account.credit += provider.weight;
        totalWeight += provider.weight;
        if (account.credit > richest.credit) {
          richest = account;
          picked = provider;
        }
      }
      richest.credit -= totalWeight;
      return picked;
    },
  };
}
