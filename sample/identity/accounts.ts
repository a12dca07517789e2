import { randomUUID } from 'node:crypto';
import { Injectable, type OnModuleInit } from '@nestjs/common';
import type { TokenSubject } from 'nestwire/auth';
import type { Credentials } from '../contracts/identity.contract.js';
import { Database } from '../platform/database.js';
import { settings } from '../platform/settings.js';
import { hashPassword, verifyPassword } from './passwords.js';

/** Users, their roles, and the roles' permissions. */
@Injectable()
export class Accounts implements OnModuleInit {
  constructor(private readonly database: Database) {}

  async onModuleInit(): Promise<void> {
    await this.create(
      { username: 'admin', password: settings.data.read('admin-password') },
      'admin',
    );
  }

  /** Resolves to false if the name is taken. */
  async create({ username, password }: Credentials, role: string): Promise<boolean> {
    const id = randomUUID();
    const hash = await hashPassword(password);
    return this.database.transaction(
      () =>
        this.database.run(
          'INSERT OR IGNORE INTO users (id, username, password_hash) VALUES (?, ?, ?)',
          id,
          username,
          hash,
        ) === 1 && this.database.run('INSERT INTO user_roles VALUES (?, ?)', id, role) === 1,
    );
  }

  async authenticate({ username, password }: Credentials): Promise<TokenSubject | undefined> {
    const sql = 'SELECT id, password_hash AS hash FROM users WHERE username = ?';
    const user = this.database.query<{ id: string; hash: string }>(sql, username).at(0);
    return (await verifyPassword(password, user?.hash)) ? this.findActive(user!.id) : undefined;
  }

  findActive(id: string): TokenSubject | undefined {
    if (this.database.query('SELECT 1 FROM users WHERE id = ? AND NOT disabled', id).length === 0)
      return undefined;
    const rows = this.database.query<{ role: string }>(
      'SELECT role FROM user_roles WHERE user_id = ?',
      id,
    );
    return { sub: id, roles: rows.map(({ role }) => role) };
  }

  /** Returns the user's id, if there is such a user. */
  setDisabled(username: string, isDisabled: boolean): string | undefined {
    const sql = 'UPDATE users SET disabled = ? WHERE username = ? RETURNING id';
    return this.database.query<{ id: string }>(sql, Number(isDisabled), username).at(0)?.id;
  }

  /** Returns false if there is no such role. */
  setPermissions(role: string, permissions: readonly string[]): boolean {
    return this.database.transaction(() => {
      if (this.database.query('SELECT 1 FROM roles WHERE name = ?', role).length === 0)
        return false;
      this.database.run('DELETE FROM role_permissions WHERE role = ?', role);
      for (const permission of new Set(permissions)) {
        this.database.run('INSERT OR IGNORE INTO permissions VALUES (?)', permission);
        this.database.run('INSERT INTO role_permissions VALUES (?, ?)', role, permission);
      }
      return true;
    });
  }
}
