import type { Session, SessionRef, SessionStore } from 'nestwire/auth';
import type { Database } from './database.js';

const MAX_SESSIONS_PER_USER = 100;

/** Sessions in the shared database, so that a sign-out reaches every service even without Redis. */
export class SqlSessionStore implements SessionStore {
  constructor(private readonly database: Database) {}

  async create({ sub, id, ttlMs, refreshHash, claims }: Session): Promise<void> {
    this.database.transaction(() => {
      this.database.run(
        `DELETE FROM sessions WHERE expires_at <= ? OR rowid IN
           (SELECT rowid FROM sessions WHERE sub = ? ORDER BY expires_at DESC LIMIT -1 OFFSET ${MAX_SESSIONS_PER_USER - 1})`,
        Date.now(),
        sub,
      );
      this.database.run(
        'INSERT INTO sessions VALUES (?, ?, ?, ?, ?, ?)',
        sub,
        id,
        ttlMs,
        Date.now() + ttlMs,
        refreshHash,
        claims,
      );
    });
  }

  async touch({ sub, id }: SessionRef): Promise<boolean> {
    const sql =
      'UPDATE sessions SET expires_at = ?1 + ttl_ms WHERE sub = ?2 AND id = ?3 AND expires_at > ?1';
    return this.database.run(sql, Date.now(), sub, id) === 1;
  }

  async rotate(
    session: SessionRef,
    presentedHash: string,
    nextHash: string,
  ): Promise<string | undefined> {
    const rotated = this.database.query<{ claims: string }>(
      `UPDATE sessions SET refresh_hash = ?5, expires_at = ?1 + ttl_ms
       WHERE sub = ?2 AND id = ?3 AND expires_at > ?1 AND refresh_hash IN (?4, ?5) RETURNING claims`,
      Date.now(),
      session.sub,
      session.id,
      presentedHash,
      nextHash,
    );
    if (rotated.length === 0) await this.end(session);
    return rotated.at(0)?.claims;
  }

  async end({ sub, id }: SessionRef): Promise<void> {
    this.database.run('DELETE FROM sessions WHERE sub = ? AND id = ?', sub, id);
  }

  async endAll(sub: string): Promise<void> {
    this.database.run('DELETE FROM sessions WHERE sub = ?', sub);
  }
}
