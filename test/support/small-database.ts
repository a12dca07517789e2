import { DatabaseSync } from 'node:sqlite';
import type { Database, SqlQuery } from 'nestwire/sql';
import { onTestFinished } from 'vitest';

/** The least `Database` that works, in memory. A test sees each statement, and may hold or fail it. */
export function smallDatabase(beforeStatement?: (sql: string) => unknown) {
  const sqlite = new DatabaseSync(':memory:');
  onTestFinished(() => sqlite.close());
  const statements: string[] = [];
  const query: SqlQuery = async (sql, params) => {
    statements.push(sql);
    await beforeStatement?.(sql);
    return sqlite.prepare(sql).all(...params);
  };
  const database: Database<SqlQuery> = {
    dialect: 'sqlite',
    poolSize: 1,
    async transaction(work) {
      sqlite.exec('BEGIN');
      try {
        const result = await work(query, query);
        sqlite.exec('COMMIT');
        return result;
      } catch (error) {
        sqlite.exec('ROLLBACK');
        throw error;
      }
    },
  };
  const tables = () =>
    sqlite
      .prepare("SELECT name FROM sqlite_master WHERE type = 'table'")
      .all()
      .map(({ name }) => name);
  return { database, sqlite, query, statements, tables };
}
