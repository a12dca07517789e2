import type { ConfigurableModuleAsyncOptions } from '@nestjs/common';
import {
  flag,
  nested,
  optional,
  OptionError,
  type Resolved,
  resolveOptions,
} from '../../core/index.js';
import type { Database } from '../../sql/index.js';
import type { IdempotentOptions } from '../once/keys/idempotent.decorator.js';
import { DEFAULTABLE_OPTIONS } from '../once/keys/key-options.js';
import type { WireServerOptions } from '../server/server-options.js';

export interface WireModuleOptions {
  /** Makes an injectable `WireServer`, which `wireServerOptions()` hands to Nest. */
  server?: WireServerOptions;
  /**
   * Defaults for every `@Idempotent` handler. Here `scope` adds to the user's identity, so that a tenant's
   * users still stay apart. A handler's own `scope` replaces both.
   */
  idempotency?: Omit<IdempotentOptions, 'keyTable' | 'revive'>;
  /** Where `transactional` handlers run, from an adapter of `nestwire/sql`, such as `fromPg(pool)`. */
  database?: Database;
  /** The table in `database` that holds the keys. */
  keyTable?: {
    /** A name, with or without `schema.` before it. Default: `nestwire_keys`. */
    table?: string;
    /** Makes the table at start-up if it is missing. Without that, a missing table fails the start. Default: true. */
    create?: boolean;
    /** Deletes expired rows in the background. Default: true. */
    prune?: boolean;
  };
}

/** What the class of `useClass` or `useExisting` implements. */
export interface WireOptionsFactory {
  create(): WireModuleOptions | Promise<WireModuleOptions>;
}

/** `imports`, and one of `useFactory` with its `inject`, `useClass` and `useExisting`. */
export type WireModuleAsyncOptions = ConfigurableModuleAsyncOptions<WireModuleOptions>;

const DIALECTS: readonly unknown[] = ['postgres', 'mysql', 'sqlite'];

const SCHEMA = {
  // The server checks its own options, and `KeyTable` the table's name.
  server: optional(unchecked<WireServerOptions>),
  idempotency: nested(DEFAULTABLE_OPTIONS),
  database: optional(readDatabase),
  keyTable: nested({
    table: optional(unchecked<string>),
    create: optional(flag, true),
    prune: optional(flag, true),
  }),
};

const ASYNC_SCHEMA = {
  imports: unchecked,
  inject: unchecked,
  useFactory: unchecked,
  useClass: unchecked,
  useExisting: unchecked,
  provideInjectionTokensFrom: unchecked,
};

export type ModuleConfig = Resolved<typeof SCHEMA>;

export function resolveModuleOptions(options: WireModuleOptions | undefined): ModuleConfig {
  const config = resolveOptions('WireModule', options, SCHEMA);
  if (options?.keyTable && !config.database)
    throw new TypeError('WireModule: the option "keyTable" needs the option "database".');
  return config;
}

export function checkAsyncOptions(options: WireModuleAsyncOptions): void {
  const owner = 'WireModule.forRootAsync';
  const { useFactory, useClass, useExisting } = resolveOptions(owner, options, ASYNC_SCHEMA);
  if ([useFactory, useClass, useExisting].filter(Boolean).length !== 1)
    throw new TypeError(`${owner}: give one of "useFactory", "useClass" and "useExisting".`);
}

function unchecked<T>(value: unknown): T {
  return value as T;
}

function readDatabase(value: unknown): Database {
  const { transaction, dialect, poolSize } = value as Partial<Record<keyof Database, unknown>>;
  // A bare Knex, Kysely or TypeORM object has a `transaction` method too, but no such dialect.
  if (typeof transaction !== 'function' || !DIALECTS.includes(dialect)) {
    throw new OptionError(
      `must come from an adapter of nestwire/sql, such as fromPg(pool) or fromTypeOrm(dataSource). One of your own needs a transaction() method, and the dialect 'postgres', 'mysql' or 'sqlite'`,
    );
  }
  const isCount = typeof poolSize === 'number' && poolSize >= 1;
  if (poolSize !== undefined && !isCount)
    throw new OptionError('must have a poolSize of 1 or more, or none');
  return value as Database;
}
