import { randomUUID } from 'node:crypto';
import { KeyTable, type SqlQuery } from 'nestwire/sql';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openShop, type TestDatabase } from './key-table-shop.js';

/** Adds rows named `<prefix><number>`. */
export function addRows(query: SqlQuery, table: string, prefix: string, count: number, at: number) {
  const rows = Array.from({ length: count }, (_, n) => `('${prefix}${n}', 1, 'f', 'o', ${at})`);
  const columns = 'id, format, fingerprint, owner, expires_at';
  return query(`INSERT INTO ${table} (${columns}) VALUES ${rows.join(', ')}`, []);
}

/** Making and pruning a key table, on every database. */
export function upkeepContract(database: TestDatabase) {
  const { dialect, query, schema } = database;
  const newName = () => `keys_${randomUUID().slice(0, 8)}`;

  function watchWarnings() {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => undefined);
    onTestFinished(() => warn.mockRestore());
    return warn;
  }

  test.each(['', `${schema}.`])('ten providers make "%skeys" at once', async (prefix) => {
    const warn = watchWarnings();
    const keyTable = new KeyTable({ dialect, table: prefix + newName() });
    await Promise.all(Array.from({ length: 10 }, () => keyTable.create(query)));
    const statements: string[] = [];
    await keyTable.create((sql, params) => {
      statements.push(sql);
      return query(sql, params);
    });
    expect(statements).toEqual([expect.stringMatching(/^SELECT/)]);
    expect(await keyTable.deleteExpired(query)).toBe(0);
    expect(warn).not.toHaveBeenCalled();
  });

  test('create takes a query that gives no rows', async () => {
    const keyTable = new KeyTable({ dialect, table: newName() });
    const execute: SqlQuery = async (sql, params) => {
      await query(sql, params);
    };
    for (const _ of [1, 2]) await keyTable.create(execute);
    expect(await keyTable.deleteExpired(query)).toBe(0);
  });

  test('a table without its index is warned of, or on SQLite mended', async () => {
    const warn = watchWarnings();
    const table = newName();
    const keyTable = new KeyTable({ dialect, table });
    await query(keyTable.schema.split(';')[0].replace(/,\s+INDEX \(expires_at\)/, ''), []);
    await keyTable.create(query);
    expect(warn.mock.calls.map(([message]) => message)).toEqual(
      dialect === 'sqlite' ? [] : [expect.stringContaining('no index on expires_at')],
    );
    await addRows(query, table, 'old', 3, 5);
    expect(await keyTable.deleteExpired(query)).toBe(3);
  });

  const withoutCounts: SqlQuery = async (sql, params) => {
    const result = await query(sql, params);
    return dialect === 'mysql' && !sql.startsWith('SELECT') ? [] : result;
  };

  test.each([
    ['counts its writes', query],
    ['does not', withoutCounts],
  ])('providers that prune at once count each row once, if the library %s', async (_, given) => {
    const { table, keyTable } = await openShop(database);
    await addRows(query, table, 'old', 600, 5);
    await addRows(query, table, 'live', 50, 9e12);
    const prune = () => keyTable.deleteExpired(given, { batchSize: 40 });
    const counts = await Promise.all([1, 2, 3, 4].map(prune));
    // One of them may have passed over rows that another had only locked.
    counts.push(await prune());
    expect(counts.reduce((sum, count) => sum + count)).toBe(600);
    expect(await database.rows(`SELECT id FROM ${table}`)).toHaveLength(50);
  });
}
