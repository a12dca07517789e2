import { hasCode, hasMessage } from './sql-errors.js';

/** `'mysql'` is for MariaDB too. */
export type SqlDialect = 'postgres' | 'mysql' | 'sqlite';

/** Runs a statement that has no parameters. */
type Execute = (sql: string) => Promise<unknown>;

/** A table's name, in its parts and as SQL. */
export interface TableName {
  readonly schema: string | undefined;
  readonly name: string;
  readonly sql: string;
}

/** What differs between databases. */
export interface Dialect {
  readonly quote: string;
  /** The database's own clock, in Unix milliseconds. */
  readonly now: string;
  /**
   * Ends the INSERT of a key. If another transaction has inserted the same key, the INSERT then waits for
   * it, and does nothing if that one commits. A plain INSERT would fail instead.
   */
  readonly onDuplicate: string;
  /**
   * Whether a write can say `RETURNING`. MySQL's cannot, so the row is read back, and with `FOR UPDATE`: at
   * REPEATABLE READ a plain SELECT would miss a row that was committed after this transaction began.
   */
  readonly hasReturning: boolean;
  /** Matches the code or the text of the error for a table that does not exist. */
  readonly missingTable: RegExp;
  /** Likewise for a deadlock, a serialization failure or a busy database, where a new transaction may succeed. */
  readonly contention: RegExp;
  readonly refusedCommit: RegExp;
  parameter(index: number): string;
  definition(table: TableName): string[];
  /** False if the app passed its pool's query function, with which the key would commit before the work. */
  isInTransaction(execute: Execute, table: TableName): Promise<boolean>;
}

/** The columns of format 1. Each row names its format, so that rows of two releases can share the table. */
function columns(ascii: string, text: string): string {
  return `
  id varchar(43)${ascii} NOT NULL PRIMARY KEY,
  format smallint NOT NULL,
  fingerprint varchar(43)${ascii} NOT NULL,
  owner varchar(43)${ascii} NOT NULL,
  result ${text},
  expires_at bigint NOT NULL`;
}

/** Resolves to whether `step` failed in the expected way. Any other error is passed on. */
function failsWith(step: Promise<unknown>, expected: RegExp): Promise<boolean> {
  return step.then(
    () => false,
    (error: unknown) => {
      if (hasCode(error, expected) || hasMessage(error, expected)) return true;
      throw error;
    },
  );
}

export const DIALECTS: Readonly<Record<SqlDialect, Dialect>> = {
  postgres: {
    quote: '"',
    now: '(extract(epoch FROM statement_timestamp()) * 1000)::bigint',
    onDuplicate: 'ON CONFLICT (id) DO NOTHING',
    hasReturning: true,
    missingTable: /\b42P01\b/,
    contention: /^(40001|40P01|P2034)$/,
    refusedCommit: /^((2[237]|4[24]|P0)\w{3}|40(00[012]|P01)|P20(0[234]|34))$/,
    parameter: (index) => `$${index}`,
    definition: ({ name, sql }) => [
      `CREATE TABLE IF NOT EXISTS ${sql} (${columns(' COLLATE "C"', 'text')}\n)`,
      `CREATE INDEX IF NOT EXISTS "${name}_expires_at" ON ${sql} (expires_at)`,
    ],
    // Outside a transaction, LOCK TABLE fails with 25P01. Inside one it costs nothing, since the INSERT
    // that follows takes the same lock.
    isInTransaction: async (execute, { sql }) =>
      !(await failsWith(execute(`LOCK TABLE ${sql} IN ROW EXCLUSIVE MODE`), /\b25P01\b/)),
  },
  mysql: {
    quote: '`',
    now: "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)",
    onDuplicate: 'ON DUPLICATE KEY UPDATE id = id',
    hasReturning: false,
    missingTable: /^1146$|Code: `1146`/,
    contention: /^(1213|1020|3101|P2034)$/,
    refusedCommit: /^(1213|1020|3101|P2034)$/,
    parameter: () => '?',
    definition: ({ sql }) => [
      `CREATE TABLE IF NOT EXISTS ${sql} (${columns(' CHARACTER SET ascii COLLATE ascii_bin', 'mediumtext')},\n  INDEX (expires_at)\n) ENGINE = InnoDB`,
    ],
    // Outside a transaction, MySQL accepts a savepoint but forgets it at once, so releasing it fails with 1305.
    async isInTransaction(execute) {
      await execute('SAVEPOINT nestwire_once');
      return !(await failsWith(execute('RELEASE SAVEPOINT nestwire_once'), /^1305$|Code: `1305`/));
    },
  },
  sqlite: {
    quote: '"',
    now: "CAST((julianday('now') - 2440587.5) * 86400000 AS integer)",
    onDuplicate: 'ON CONFLICT (id) DO NOTHING',
    hasReturning: true,
    missingTable: /no such table/,
    contention: /^(SQLITE_BUSY|P2034$)/,
    refusedCommit: /^(SQLITE_(BUSY|CONSTRAINT)|P2003$)/,
    parameter: () => '?',
    definition: ({ schema, name, sql }) => [
      `CREATE TABLE IF NOT EXISTS ${sql} (${columns('', 'text')}\n)`,
      `CREATE INDEX IF NOT EXISTS ${schema ? `"${schema}".` : ''}"${name}_expires_at" ON "${name}" (expires_at)`,
    ],
    // SQLite refuses a BEGIN within a transaction. If it succeeds there was none, and ours is ended again.
    async isInTransaction(execute) {
      if (await failsWith(execute('BEGIN'), /within a transaction/)) return true;
      await execute('ROLLBACK');
      return false;
    },
  },
};
