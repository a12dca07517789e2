import { EventPattern } from '@nestjs/microservices';
import {
  Idempotent,
  type IdempotentOptions,
  type WireClientOptions,
  WireModule,
  type WireServerOptions,
} from 'nestwire';
import { type Database, fromSqlite } from 'nestwire/sql';
import { DatabaseSync } from 'node:sqlite';
import { clientOf, controllerOf, startProvider } from './apps.js';

export const Transactional = (options?: IdempotentOptions) =>
  Idempotent({ transactional: true, ...options });

export interface ShopSettings {
  server?: WireServerOptions;
  client?: WireClientOptions;
  /** Further controllers, such as those of `eventControllerOf`. */
  controllers?: any[];
  setUp?: Parameters<typeof startProvider>[2];
}

/** A provider of these handlers whose module has the database, and a client of it. */
export async function startOn(
  database: Database,
  handlers: Parameters<typeof controllerOf>[0],
  { server, client, controllers = [], setUp }: ShopSettings = {},
) {
  const imports = [WireModule.forRoot({ database })];
  const metadata = { imports, controllers: [controllerOf(handlers), ...controllers] };
  const provider = await startProvider(metadata, server, setUp);
  return { ...provider, client: clientOf(provider.port, client) };
}

/** A database in memory, with a table of orders. */
export function sqliteShop() {
  const sqlite = new DatabaseSync(':memory:');
  sqlite.exec('CREATE TABLE orders (id INTEGER PRIMARY KEY, sku TEXT)');
  const column = (sql: string) =>
    sqlite
      .prepare(sql)
      .all()
      .map((row) => Object.values(row)[0]);
  const database = fromSqlite(sqlite);
  const options = { isolationLevel: undefined, timeoutMs: 10_000 };
  // By a transaction of its own, which waits until the open one has ended.
  const committed = (sql: string) => database.transaction(async () => column(sql), options);
  return {
    sqlite,
    database,
    skus: () => committed('SELECT sku FROM orders ORDER BY id'),
    keys: () => committed('SELECT id FROM nestwire_keys'),
  };
}

export function insertOrder(tx: DatabaseSync, sku: string) {
  return { ...tx.prepare('INSERT INTO orders (sku) VALUES (?) RETURNING id, sku').get(sku) };
}

/** One of an event's handlers. Its keys go by the name of its class. */
export function eventControllerOf(name: string, handlers: Parameters<typeof controllerOf>[0]) {
  return Object.defineProperty(controllerOf(handlers, EventPattern), 'name', { value: name });
}
