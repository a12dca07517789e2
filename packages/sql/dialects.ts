/** `'mysql'` is for MariaDB too. */
export type SqlDialect = 'postgres' | 'mysql' | 'sqlite';

/** A table's name, in its parts and as SQL. */
export interface TableName {
  readonly schema: string | undefined;
  readonly name: string;
  readonly sql: string;
}

/** The words that differ between databases. The steps that differ are in `rows/`. */
export interface Dialect {
  readonly quote: string;
  /** The database's own clock, in Unix milliseconds. */
  readonly now: string;
  /** The codes of a deadlock, a serialization failure or a busy database, where a new transaction may succeed. */
  readonly contention: RegExp;
  /** The codes with which the database answers a COMMIT that it has not carried out. */
  readonly refusedCommit: RegExp;
  parameter(index: number): string;
  definition(table: TableName): string[];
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

export const DIALECTS: Readonly<Record<SqlDialect, Dialect>> = {
  postgres: {
    quote: '"',
    now: '(extract(epoch FROM statement_timestamp()) * 1000)::bigint',
    // The codes that begin with P20 are Prisma's.
    contention: /^(40001|40P01|P2034)$/,
    // Those of deferred constraints, triggers and serialization. 40003 says that the outcome is unknown.
    refusedCommit: /^((2[237]|4[24]|P0)\w{3}|40(00[012]|P01)|P20(0[234]|34))$/,
    parameter: (index) => `$${index}`,
    definition: ({ name, sql }) => [
      `CREATE TABLE IF NOT EXISTS ${sql} (${columns(' COLLATE "C"', 'text')}\n)`,
      `CREATE INDEX IF NOT EXISTS "${name}_expires_at" ON ${sql} (expires_at)`,
    ],
  },
  mysql: {
    quote: '`',
    now: "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)",
    // A deadlock, a row that has changed since MariaDB's snapshot, and a conflict in a replication group.
    contention: /^(1213|1020|3101|P2034)$/,
    refusedCommit: /^(1213|1020|3101|P2034)$/,
    parameter: () => '?',
    definition: ({ sql }) => [
      `CREATE TABLE IF NOT EXISTS ${sql} (${columns(' CHARACTER SET ascii COLLATE ascii_bin', 'mediumtext')},\n  INDEX (expires_at)\n) ENGINE = InnoDB`,
    ],
  },
  sqlite: {
    quote: '"',
    now: "CAST((julianday('now') - 2440587.5) * 86400000 AS integer)",
    contention: /^(SQLITE_BUSY|P2034$|database is locked$)/,
    // After either of these the transaction is still open, and the adapter rolls it back.
    refusedCommit: /^(SQLITE_(BUSY|CONSTRAINT)|P2003$)/,
    parameter: () => '?',
    definition: ({ schema, name, sql }) => [
      `CREATE TABLE IF NOT EXISTS ${sql} (${columns('', 'text')}\n)`,
      `CREATE INDEX IF NOT EXISTS ${schema ? `"${schema}".` : ''}"${name}_expires_at" ON "${name}" (expires_at)`,
    ],
  },
};
