// Events on an SQLite database that something else is using too.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DatabaseSync } from 'node:sqlite';
import { type Database, fromSqlite } from 'nestwire/sql';
import { firstValueFrom } from 'rxjs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { insertOrder, sqliteShop, startOn, Transactional } from '../support/transactional.js';
import { gate, until } from '../support/waiting.js';

const SKUS = ['mug', 'cup', 'jug', 'pot'];

/** Two connections to one file. */
function sharedFile() {
  const folder = mkdtempSync(join(tmpdir(), 'nestwire-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  const own = new DatabaseSync(join(folder, 'shop.db'));
  own.exec('PRAGMA synchronous = OFF; CREATE TABLE orders (id INTEGER PRIMARY KEY, sku TEXT)');
  return { own, other: new DatabaseSync(join(folder, 'shop.db')) };
}

/** `beforeBegin` comes ahead of each transaction of an event. */
async function startShop(database: Database, beforeBegin: () => unknown) {
  const placed: string[] = [];
  const place = (sku: string, { tx }: any) => {
    insertOrder(tx, sku);
    placed.push(sku);
  };
  const watched: Database = {
    ...database,
    async transaction(work, options) {
      const isHousekeeping = options.isolationLevel !== undefined;
      if (!isHousekeeping) await beforeBegin();
      return database.transaction(work, options);
    },
  };
  const { client } = await startOn(watched, { placed: [Transactional(), place] });
  const emit = (sku: string) => firstValueFrom(client.emit('placed', sku));
  return { placed, emit };
}

test('an event whose transaction was slow to begin keeps its place', async () => {
  const connectionIsFree = gate();
  const { placed, emit } = await startShop(sqliteShop().database, () => connectionIsFree.opened);
  for (const sku of SKUS) await emit(sku);

  const realNow = performance.now.bind(performance);
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => realNow() + 4000);
  onTestFinished(() => clock.mockRestore());
  connectionIsFree.open();
  await until(() => placed.length === SKUS.length);
  expect(placed).toEqual(SKUS);
});

test('an event that finds the database locked keeps its place', async () => {
  const { own, other } = sharedFile();
  const allHaveArrived = gate();
  let tries = 0;
  const { placed, emit } = await startShop(fromSqlite(own), async () => {
    await allHaveArrived.opened;
    tries++;
    if (tries === 1) other.exec('BEGIN IMMEDIATE');
    if (tries === 2) other.exec('COMMIT');
  });
  for (const sku of SKUS) await emit(sku);

  allHaveArrived.open();
  await until(() => placed.length === SKUS.length);
  expect(placed).toEqual(SKUS);
});

test("an event with no key waits for the lock, which an ORM's BEGIN does not take", async () => {
  const { own, other } = sharedFile();
  const exec = own.exec.bind(own);
  own.exec = (sql) => exec(sql.replace('BEGIN IMMEDIATE', 'BEGIN'));
  let tries = 0;
  const { placed, emit } = await startShop(fromSqlite(own), () => {
    tries++;
    if (tries === 1) other.exec('BEGIN IMMEDIATE');
    if (tries === 2) other.exec('COMMIT');
  });

  await emit('mug');
  await until(() => placed.length > 0);
  expect(placed).toEqual(['mug']);
});
