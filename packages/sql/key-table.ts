import { setTimeout as sleep } from 'node:timers/promises';
import {
  type Backoff,
  backoffMs,
  integer,
  KEY_ROWS,
  type Numeric,
  optional,
  OptionError,
  resolveOptions,
  type SqlQuery,
} from '../core/index.js';
import { DIALECTS, type SqlDialect } from './dialects.js';
import { MySqlRows } from './rows/mysql-rows.js';
import { PostgresRows } from './rows/postgres-rows.js';
import { SqliteRows } from './rows/sqlite-rows.js';
import type { TableRows, TableSearch, TableState } from './rows/table-rows.js';

const ROWS = { postgres: PostgresRows, mysql: MySqlRows, sqlite: SqliteRows };

const MAX_CREATE_TRIES = 10;
const CREATE_RETRY: Backoff = { firstMs: 20, maxMs: 1000 };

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
 *     // If the database ends a connection that has no listener, pg ends the process.
 *     const ignore = () => undefined;
 *     tx.on('error', ignore);
 *     const insert = async () =>
 *       (await tx.query('INSERT INTO orders (sku) VALUES ($1) RETURNING id', [sku])).rows[0];
 *     try {
 *       await tx.query('BEGIN');
 *       const order = await context.once((sql, params) => tx.query(sql, params), insert);
 *       await tx.query('COMMIT');
 *       return order;
 *     } catch (error) {
 *       await tx.query('ROLLBACK').catch(ignore);
 *       throw error;
 *     } finally {
 *       tx.off('error', ignore);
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
  private readonly sqlName: string;

  constructor(options: KeyTableOptions) {
    const { dialect, table } = resolveOptions('KeyTable', options, {
      dialect: readDialect,
      table: optional(readTable, ['nestwire_keys']),
    });
    const { quote } = DIALECTS[dialect];
    const sql = table.map((part) => quote + part + quote).join('.');
    const name = { schema: table.at(-2), name: table.at(-1)!, sql };
    const statements = DIALECTS[dialect].definition(name);
    this.schema = statements.map((statement) => `${statement};\n`).join('');
    this.sqlName = sql;
    this[KEY_ROWS] = new ROWS[dialect](DIALECTS[dialect], name);
  }

  /**
   * Makes the table unless it exists. Several providers may do so at once. If it exists, this only reads
   * the catalog, so it takes no lock and needs no right to create anything.
   */
  create(query: SqlQuery): Promise<void> {
    // With a schema for each tenant, and `public` after it, the tenants must not share the table in `public`.
    return this.ensure(query, 'first-schema');
  }

  /** @internal As `create`. `WireModule` searches the whole path, so that it never hides a table that has keys. */
  async ensure(query: SqlQuery, search: TableSearch): Promise<void> {
    // Building an index would hold up every call, and the app's migrations would not know of it.
    if ((await this.createIfMissing(query, search)) === 'unindexed') {
      process.emitWarning(
        `The key table ${this.sqlName} has no index on expires_at, so deleting its expired rows reads all of it. Add one in a migration, as keyTable.schema shows.`,
        { code: 'NESTWIRE_KEY_TABLE_INDEX' },
      );
    }
  }

  /**
   * Deletes the rows that are past their `ttlMs`, and resolves to how many it has deleted itself. Give
   * it a `query` that is outside any transaction, so that each batch commits by itself.
   */
  async deleteExpired(query: SqlQuery, options?: DeleteExpiredOptions): Promise<number> {
    const { batchSize, maxBatches } = resolveOptions('deleteExpired', options, {
      batchSize: optional(integer(1, 10_000), 500),
      maxBatches: optional(integer(1, 1_000_000), 1000),
    });
    let deleted = 0;
    for (let batch = 0; batch < maxBatches; batch++) {
      const pruned = await this[KEY_ROWS].deleteExpired(query, batchSize);
      deleted += pruned.deleted;
      // If another provider has taken the whole batch, it will go on to the rest too.
      if (pruned.found < batchSize || pruned.deleted === 0) break;
    }
    return deleted;
  }

  private async createIfMissing(query: SqlQuery, search: TableSearch): Promise<TableState> {
    const rows = this[KEY_ROWS];
    for (let tries = 1; ; tries++) {
      try {
        const state = await rows.inspect(query, search);
        if (state !== 'missing') return state;
        await rows.create(query);
        return 'ready';
      } catch (error) {
        // SQLite is busy while another provider makes the table.
        if (!rows.isContention(error) || tries === MAX_CREATE_TRIES) throw error;
        await sleep(backoffMs(CREATE_RETRY, tries));
      }
    }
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
