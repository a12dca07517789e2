import { resolveOptions } from '../../core/index.js';
import { KeyTable } from '../../sql/index.js';
import { DEFAULTABLE_OPTIONS } from '../once/keys/key-options.js';
import type { KeySettings } from '../once/keys/key-policy.js';
import { KeyDatabase } from '../once/transactions/key-database.js';
import type { ModuleLink } from '../server/start-up/module-link.js';
import type { WireModuleOptions } from './module-options.js';

export class WireRoot implements ModuleLink {
  readonly keys: KeySettings;

  constructor({ database, idempotency }: WireModuleOptions = {}) {
    this.keys = {
      defaults: resolveOptions('WireModule', idempotency, DEFAULTABLE_OPTIONS),
      database: database && new KeyDatabase(database, new KeyTable({ dialect: database.dialect })),
    };
  }

  async prepare(): Promise<void> {
    const { database } = this.keys;
    await database?.keyTable.create(database.query);
  }
}
