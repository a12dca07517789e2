// The `nestwire/sql` entry point.
export type { SqlQuery } from '../core/index.js';
export { fromPg } from './adapters/pg.js';
export type { Database, IsolationLevel, TransactionOptions } from './database.js';
export type { SqlDialect } from './dialects.js';
export { type DeleteExpiredOptions, KeyTable, type KeyTableOptions } from './key-table.js';
