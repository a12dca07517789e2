import type { PermissionVersion } from 'nestwire/auth';
import type { Database } from './database.js';

/** What each role may do, and a counter that tells the other services when that has changed. */
export class SqlPermissions implements PermissionVersion {
  constructor(private readonly database: Database) {}

  ofRole(role: string): string[] {
    const rows = this.database.query<{ permission: string }>(
      'SELECT permission FROM role_permissions WHERE role = ?',
      role,
    );
    return rows.map(({ permission }) => permission);
  }

  async read(): Promise<string> {
    return String(
      this.database.query<{ version: number }>('SELECT version FROM permission_version')[0].version,
    );
  }

  async change(): Promise<void> {
    this.database.run('UPDATE permission_version SET version = version + 1');
  }
}
