// What release 0.4 added to the formats: a key table's rows of format 2, which hold a reply. Every later
// release must pass these with the fixtures as they are.
import { DatabaseSync } from 'node:sqlite';
import { expect, test } from 'vitest';
import { clientOf } from '../support/apps.js';
import { record } from '../support/channels.js';
import { sqliteShop, startOn, Transactional } from '../support/transactional.js';
import { until } from '../support/waiting.js';
import older from './0.3-key-table.json' with { type: 'json' };
import { REPLY, startShop } from './0.4-app.js';
import stored from './0.4-key-table.json' with { type: 'json' };

const key = { idempotencyKey: 'k' };

function tableWith(rows: string[], sqlite = new DatabaseSync(':memory:')) {
  for (const statement of [older.schemas.sqlite, ...rows]) sqlite.exec(statement);
  return sqlite;
}

test("replies in either codec, and an event's mark, are replayed from 0.4's rows", async () => {
  const replays = record('nestwire:replay');
  const { port, runs } = await startShop(tableWith(stored.rows));
  expect(await clientOf(port).call('order', 'mug', key)).toEqual(REPLY);
  expect(await clientOf(port).call('json', 'mug', key)).toEqual({ id: 8 });
  await clientOf(port).tell('placed', 'mug', key);
  await until(() => replays.length + runs.length === 3);
  expect(runs).toEqual([]);
});

test('a new row has a format that release 0.3 refuses, so that it never runs the key again', async () => {
  const sqlite = tableWith([]);
  await clientOf((await startShop(sqlite)).port).call('order', 'mug', key);
  const rowsOf = (table: DatabaseSync) =>
    table.prepare('SELECT id, format, fingerprint, result FROM nestwire_keys').all();
  expect(rowsOf(sqlite)).toEqual(rowsOf(tableWith([stored.rows[0]])));
  expect(rowsOf(sqlite)[0].format).not.toBe(1);
});

test("a transactional handler revives 0.3's row", async () => {
  const { sqlite, database } = sqliteShop();
  tableWith([older.rows], sqlite);
  const { client } = await startOn(database, {
    order: [Transactional({ revive: (order) => order }), () => 'ran again'],
  });
  expect(await client.call('order', { sku: 'mug' }, key)).toEqual(REPLY);
});
