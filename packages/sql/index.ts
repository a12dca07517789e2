// The `nestwire/sql` entry point.
export type { SqlQuery } from '../core/index.js';
export type { PoolSizeOptions } from './adapters/arguments.js';
export { fromDrizzle } from './adapters/drizzle.js';
export { fromKnex } from './adapters/knex.js';
export { fromKysely } from './adapters/kysely.js';
export { fromMysql2 } from './adapters/mysql2.js';
export { fromPg } from './adapters/pg.js';
export { fromPrisma } from './adapters/prisma.js';
export { fromSqlite } from './adapters/sqlite.js';
export { fromTransactionHost } from './adapters/transaction-host.js';
export { fromTypeOrm } from './adapters/typeorm.js';
export type { Database, IsolationLevel, TransactionOptions } from './database.js';
/** @internal */
export type { TransactionQuery } from './database.js';
export type { SqlDialect } from './dialects.js';
export { type DeleteExpiredOptions, KeyTable, type KeyTableOptions } from './key-table.js';
