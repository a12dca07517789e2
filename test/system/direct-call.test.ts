import { Logger } from '@nestjs/common';
import { WireClient } from 'nestwire';
import { afterAll, expect, test } from 'vitest';
import { Breakpoint } from '../chaos/checkout/breakpoint.js';
import { Service } from '../chaos/checkout/service.js';
import { startPostgres } from '../support/databases.js';
import { freePort, HOST } from '../support/ports.js';
import { Relay } from '../support/relay.js';
import { tokenFor } from '../support/tokens.js';
import { errorOf, until } from '../support/waiting.js';

Logger.overrideLogger(false);

async function startService(name: string, schema: string, env = {}) {
  const [database, port] = [await startPostgres(), await freePort()];
  await database.pool.query(schema);
  const settings = { SERVICE: name, PORT: `${port}`, DATABASE_URL: database.url, ...env };
  const service = new Service(['build/test/programs/direct-call.js'], settings);
  afterAll(async () => {
    await service.kill();
    await database.close();
  });
  return { database, port, service };
}

const billing = await startService(
  'billing',
  'CREATE TABLE accounts (id uuid DEFAULT gen_random_uuid(), name text)',
);
const link = await Relay.start(billing.port);
const customers = await startService(
  'customers',
  "CREATE TABLE customers (name text CHECK (name <> 'refused'), account uuid)",
  { BILLING_ADDRESS: link.address },
);
await Promise.all([billing.service.start(), customers.service.start()]);
const opening = await Breakpoint.on(billing.database, 'INSERT', 'accounts');
const registering = await Breakpoint.on(customers.database, 'INSERT', 'customers');
const headers = { authorization: tokenFor('ann') };
const client = new WireClient({ host: HOST, port: customers.port, headers });
afterAll(async () => {
  await client.close();
  link.close();
});

const register = (name: string) =>
  client.call<{ account: string }>('customer.register', { name }, { idempotencyKey: name });

async function rowsFor(name: string) {
  const find = async ({ database }: typeof billing, sql: string) =>
    (await database.pool.query(`${sql} WHERE name = $1`, [name])).rows;
  return {
    accounts: await find(billing, 'SELECT id AS account FROM accounts'),
    customers: await find(customers, 'SELECT account FROM customers'),
  };
}

test.each([
  ['a cut link', opening, 'before COMMIT', () => link.cut()],
  ['a kill of the callee', opening, 'during COMMIT', () => billing.service.killAndStart()],
  [
    "a restart of the callee's database",
    opening,
    'before COMMIT',
    () => billing.database.restart(),
  ],
  ['a kill of the caller', registering, 'before COMMIT', () => customers.service.killAndStart()],
  [
    "a restart of the caller's database",
    registering,
    'during COMMIT',
    () => customers.database.restart(),
  ],
] as const)(
  'after %s, a repeat with the same key leaves one customer and its one account',
  async (name, breakpoint, moment, strike) => {
    let failure: Promise<unknown> | undefined;
    // The hold may end before the fault has been noticed, so the first call is awaited within it.
    const strikeUntilNoticed = async () => {
      await strike();
      await failure;
    };
    await breakpoint.hold(moment, strikeUntilNoticed, () => {
      failure = errorOf(register(name));
    });
    const reply = await until(() => register(name).catch(() => undefined), 30_000);
    expect(await rowsFor(name)).toEqual({ accounts: [reply], customers: [reply] });
  },
);

test('a rollback that is never made good leaves one account with no customer', async () => {
  for (let attempt = 0; attempt < 2; attempt++) await errorOf(register('refused'));
  expect(await rowsFor('refused')).toEqual({ accounts: [expect.anything()], customers: [] });
});
