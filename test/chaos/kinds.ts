interface Traits {
  /** Its share of the jobs. The default is 1. */
  shares?: number;
  /** Where its idempotency key is kept, if it has one. In a table, the key commits with the order. */
  key?: 'store' | 'table';
  event?: 'plain' | 'confirmed';
  /** The default is 1. */
  handlers?: number;
  /** Whether it must succeed in the end, if it is repeated for long enough. */
  heals?: boolean;
}

/** The kinds of job, by their patterns. Each is sent with `retries`. */
export const KINDS = {
  plain: { shares: 4 },
  timed: {},
  keyed: { shares: 2, key: 'store' },
  'keyed and timed': { key: 'store' },
  event: { key: 'store', event: 'plain' },
  order: { key: 'store', heals: true },
  'table order': { key: 'table', heals: true },
  'transactional order': { key: 'table', heals: true },
  'confirmed pair': { event: 'confirmed', handlers: 2 },
  'confirmed and timed': { event: 'confirmed' },
  'confirmed and keyed': { key: 'store', event: 'confirmed' },
  'confirmed, keyed pair': { key: 'store', event: 'confirmed', handlers: 2 },
  'confirmed, keyed and timed': { key: 'store', event: 'confirmed' },
  'confirmed, transactional pair': { key: 'table', event: 'confirmed', handlers: 2, heals: true },
} satisfies Record<string, Traits>;

export type Kind = keyof typeof KINDS;

export const traitsOf = (kind: Kind) => ({ shares: 1, handlers: 1, ...(KINDS[kind] as Traits) });

/** One entry for each share of the jobs. Keys in a store need one that the providers share. */
export function mixOfKinds(hasSharedStore: boolean) {
  return (Object.keys(KINDS) as Kind[])
    .filter((kind) => hasSharedStore || traitsOf(kind).key !== 'store')
    .flatMap((kind) => Array<Kind>(traitsOf(kind).shares).fill(kind));
}
