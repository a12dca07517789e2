import Sqlite from 'libsql';
import { MIGRATIONS } from './schema.js';

type Parameter = string | number | null;

/** An SQLite file that all of the shop's processes share. */
export class Database {
  readonly sqlite: Sqlite.Database;

  constructor(path: string) {
    this.sqlite = new Sqlite(path);
    this.sqlite.exec(
      'PRAGMA busy_timeout = 5000; PRAGMA journal_mode = WAL; PRAGMA foreign_keys = ON',
    );
    this.transaction(() => this.migrate());
  }

  query<Row>(sql: string, ...parameters: Parameter[]): Row[] {
    return this.sqlite.prepare(sql).all(checked(parameters)) as Row[];
  }

  /** Returns how many rows changed. */
  run(sql: string, ...parameters: Parameter[]): number {
    return this.sqlite.prepare(sql).run(checked(parameters)).changes;
  }

  transaction<T>(work: () => T): T {
    return this.sqlite.transaction(work).immediate();
  }

  onModuleDestroy(): void {
    this.sqlite.close();
  }

  private migrate(): void {
    const [{ user_version: version }] = this.query<{ user_version: number }>('PRAGMA user_version');
    if (version > MIGRATIONS.length)
      throw new Error('The database is from a later version of the shop.');
    for (const migration of MIGRATIONS.slice(version)) this.sqlite.exec(migration);
    this.sqlite.exec(`PRAGMA user_version = ${MIGRATIONS.length}`);
  }
}

/**
 * A remote caller can send any value, whatever the TypeScript type says, and the driver aborts the
 * process on some that it cannot bind.
 */
function checked(parameters: Parameter[]): Parameter[] {
  if (
    parameters.every(
      (value) => value === null || typeof value === 'string' || typeof value === 'number',
    )
  )
    return parameters;
  throw new TypeError('An SQL parameter must be a string, a number or null.');
}
