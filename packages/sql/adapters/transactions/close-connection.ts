import type { SqlDialect } from '../../dialects.js';
import { ignore } from './session.js';

/** Closes a connection of pg or mysql2 that an ORM has lent, without waiting for its running statement. */
export function closeConnection(dialect: SqlDialect, connection: unknown): void {
  if (dialect === 'mysql') (connection as { destroy(): void }).destroy();
  else (connection as { end(): Promise<void> }).end().catch(ignore);
}
