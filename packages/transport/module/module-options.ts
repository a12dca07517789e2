import type { Database } from '../../sql/index.js';
import type { IdempotentOptions } from '../once/keys/idempotent.decorator.js';

export interface WireModuleOptions {
  database?: Database;
  idempotency?: Omit<IdempotentOptions, 'keyTable' | 'revive'>;
}
