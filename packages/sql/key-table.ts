import {
  integer,
  KEY_ROWS,
  type Numeric,
  optional,
  OptionError,
  resolveOptions,
  type SqlQuery,
} from '../core/index.js';
import { DIALECTS, type SqlDialect } from './dialects.js';
import { TableRows } from './table-rows.js';

export interface KeyTableOptions {
  dialect: SqlDialect;
  /** A name of letters, digits and `_`, with or without `schema.` before it. Default: `nestwire_keys`. */
  table?: string;
}

export interface DeleteExpiredOptions {
  /** How many rows one statement deletes. Default: 500. */
  batchSize?: Numeric;
  /** The most statements that one call runs. Default: 1,000. */
  maxBatches?: Numeric;
}

/**
 * A table of idempotency keys in the application's own database, for `@Idempotent({ keyTable })`. A key is
 * written in the handler's own transaction, so it commits or rolls back with the work. The table holds no
 * connection: each method is given a function that runs one statement.
 *
 * @example
 * ```ts
 * import { KeyTable } from 'nestwire/sql';
 *
 * const keyTable = new KeyTable({ dialect: 'postgres' });
 * await keyTable.create((sql, params) => pool.query(sql, params));
 *
 * class OrdersController {
 *   @MessagePattern('order.create')
 *   @Idempotent({ keyTable })
 *   async create(@Payload() { sku }: NewOrder, @Ctx() context: WireContext) {
 *     const tx = await pool.connect();
 *     const insert = async () =>
 *       (await tx.query('INSERT INTO orders (sku) VALUES ($1) RETURNING id', [sku])).rows[0];
 *     try {
 *       await tx.query('BEGIN');
 *       const order = await context.once((sql, params) => tx.query(sql, params), insert);
 *       await tx.query('COMMIT');
 *       return order;
 *     } catch (error) {
 *       await tx.query('ROLLBACK');
 *       throw error;
 *     } finally {
 *       tx.release();
 *     }
 *   }
 * }
 * ```
 */
export class KeyTable {
  /** The statements that make the table, for a migration. */
  readonly schema: string;
  /** @internal */
  readonly [KEY_ROWS]: TableRows;
  private readonly statements: readonly string[];

  constructor(options: KeyTableOptions) {
    const { dialect, table } = resolveOptions('KeyTable', options, {
      dialect: readDialect,
      table: optional(readTable, ['nestwire_keys']),
    });
    const { quote } = DIALECTS[dialect];
    const sql = table.map((part) => quote + part + quote).join('.');
    const name = { schema: table.at(-2), name: table.at(-1)!, sql };
    this.statements = DIALECTS[dialect].definition(name);
    this.schema = this.statements.map((statement) => `${statement};\n`).join('');
    this[KEY_ROWS] = new TableRows(DIALECTS[dialect], name);
  }

  /** Makes the table unless it exists. Several providers may do so at once. */
  async create(query: SqlQuery): Promise<void> {
    for (const statement of this.statements) {
      const run = async (): Promise<unknown> => query(statement, []);
      // If two providers create the table at once, PostgreSQL fails one of them despite IF NOT EXISTS. By
      // a second try the table exists. If that fails too, the first error is the one that explains why.
      await run().catch((error: unknown) => run().catch(() => Promise.reject(error as Error)));
    }
  }

  /**
   * Deletes the rows that are past their `ttlMs`, and resolves to how many. Give it a `query` that is
   * outside any transaction, so that each batch commits by itself.
   */
  async deleteExpired(query: SqlQuery, options?: DeleteExpiredOptions): Promise<number> {
    const { batchSize, maxBatches } = resolveOptions('deleteExpired', options, {
      batchSize: optional(integer(1, 10_000), 500),
      maxBatches: optional(integer(1, 1_000_000), 1000),
    });
    let deleted = 0;
    for (let batch = 0; batch < maxBatches; batch++) {
      const count = await this[KEY_ROWS].deleteExpired(query, batchSize);
      deleted += count;
      if (count < batchSize) break;
    }
    return deleted;
  }
}

function readDialect(value: unknown): SqlDialect {
  if (typeof value === 'string' && Object.hasOwn(DIALECTS, value)) return value as SqlDialect;
  throw new OptionError("must be 'postgres', 'mysql' (for MariaDB too) or 'sqlite'");
}

/** PostgreSQL cuts names at 63 characters. The index is named `<table>_expires_at`, which leaves 52. */
function readTable(value: unknown): string[] {
  if (typeof value === 'string' && /^([a-z_]\w{0,62}\.)?[a-z_]\w{0,51}$/i.test(value))
    return value.split('.');
  throw new OptionError(
    'must be a name of up to 52 letters, digits and _, with or without "schema." before it',
  );
}
