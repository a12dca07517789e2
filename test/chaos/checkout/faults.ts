import type { ServiceName } from '../../../sample/checkout/demo/identity.js';
import { until } from '../../support/waiting.js';
import type { Moment } from './breakpoint.js';
import { countJobs, type Shop } from './shop.js';

export const FAULTS = {
  'kill orders': (shop: Shop) => shop.services.orders.killAndStart(),
  'kill payments': (shop: Shop) => shop.services.payments.killAndStart(),
  'cut the links': (shop: Shop) => Object.values(shop.links).forEach((link) => link.cut()),
  "restart orders' database": (shop: Shop) => restartDatabase(shop, 'orders'),
  "restart payments' database": (shop: Shop) => restartDatabase(shop, 'payments'),
  "remove orders' token": (shop: Shop) => removeToken(shop, 'orders'),
  "remove payments' token": (shop: Shop) => removeToken(shop, 'payments'),
};

export interface Strike {
  fault: keyof typeof FAULTS;
  /** The transaction that is held while the fault strikes. With none, it strikes wherever the work is. */
  at?: [step: keyof Shop['breakpoints'], moment: Moment];
}

/** Throws unless the fault has struck. */
export async function strike(shop: Shop, { fault, at }: Strike) {
  const run = () => FAULTS[fault](shop);
  const links = Object.values(shop.links);
  const dials = links.map((link) => link.connections);
  await (at ? shop.breakpoints[at[0]].hold(at[1], run) : run());
  // A service may not dial until it has a job, so this is not asked while the work is held.
  if (fault === 'cut the links')
    await until(() => links.every((link, index) => link.connections > dials[index]), 60_000);
}

/** Goes through the faults in turn, and aims most of them at a transaction that `random` draws. */
export function drawStrikes(count: number, random: () => number): Strike[] {
  const pick = <T>(...choices: T[]) => choices[Math.floor(random() * choices.length)];
  const faults = Object.keys(FAULTS) as Strike['fault'][];
  return Array.from({ length: count }, (_, index) => {
    const fault = faults[index % faults.length];
    // A missing token needs the work to flow, so that a delivery is refused.
    if (fault.endsWith('token') || random() < 0.25) return { fault };
    const step = pick(...(['placing', 'charging', 'settling'] as const));
    return { fault, at: [step, pick<Moment>('before COMMIT', 'during COMMIT')] };
  });
}

async function restartDatabase({ databases }: Shop, name: ServiceName) {
  const database = databases[name];
  const startedAt = async () =>
    (await database.pool.query('SELECT pg_postmaster_start_time()::text AS at')).rows[0].at;
  const before = await startedAt();
  await database.restart();
  if ((await startedAt()) === before) throw new Error('The database did not restart.');
}

/** The token stays away until a job that was made without it has been refused, or marked as done. */
async function removeToken(shop: Shop, name: ServiceName) {
  const database = shop.databases[name];
  shop.removeToken(name);
  const { now } = (await database.pool.query('SELECT now()::text')).rows[0];
  const wasSent = `created_on > '${now}' AND (state = 'completed' OR output->>'code' = 'UNAUTHENTICATED')`;
  await until(() => countJobs(database, wasSent), 60_000);
  // It comes back under another `sub`, as when another worker takes over. The keys must not mind.
  shop.identity.writeServiceToken(name, `${name} since ${now}`);
}
