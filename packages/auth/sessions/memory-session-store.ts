import { now } from '../../transport/index.js';
import type { Rotation, Session, SessionRef, SessionStore } from './session-store.js';

const MAX_SESSIONS = 100_000;
const MAX_SESSIONS_PER_USER = 100;
const SWEEP_INTERVAL_MS = 1000;

interface Entry {
  readonly session: Session;
  refreshHash: string;
  expiresAt: number;
  reusable?: Rotation & { readonly until: number };
}

/**
 * Keeps up to 100,000 sessions in this process, and refuses more. A restart ends them all.
 *
 * @example
 * ```ts
 * import { MemorySessionStore } from 'nestwire/auth';
 *
 * WireAuthModule.forRoot({
 *   privateKey: readFileSync('private.pem'),
 *   sessions: new MemorySessionStore(),
 * });
 * ```
 */
export class MemorySessionStore implements SessionStore {
  private readonly users = new Map<string, Map<string, Entry>>();
  private size = 0;
  private sweptAt = -Infinity;

  create(session: Session): Promise<void> {
    if (this.size >= MAX_SESSIONS) this.sweep();
    if (this.size >= MAX_SESSIONS)
      return Promise.reject(new Error(`It is full, at ${MAX_SESSIONS} sessions.`));
    const entries = this.users.get(session.sub) ?? new Map<string, Entry>();
    if (entries.size >= MAX_SESSIONS_PER_USER) {
      this.drop(
        [...entries.values()].reduce((a, b) => (a.expiresAt <= b.expiresAt ? a : b)).session,
      );
    }
    if (!entries.has(session.id)) this.size++;
    entries.set(session.id, {
      session,
      refreshHash: session.refreshHash,
      expiresAt: now() + session.ttlMs,
    });
    this.users.set(session.sub, entries);
    return Promise.resolve();
  }

  touch(session: SessionRef): Promise<boolean> {
    return Promise.resolve(this.slide(session) !== undefined);
  }

  rotate(
    session: SessionRef,
    presentedHash: string,
    nextHash: string,
  ): Promise<string | undefined> {
    const entry = this.slide(session);
    if (entry?.refreshHash === presentedHash || entry?.refreshHash === nextHash) {
      entry.refreshHash = nextHash;
      return Promise.resolve(entry.session.claims);
    }
    this.drop(session);
    return Promise.resolve(undefined);
  }

  async rotateReusably(
    session: SessionRef,
    rotation: Rotation,
  ): Promise<{ claims: string; salt: string } | undefined> {
    const entry = this.slide(session);
    if (entry?.refreshHash === rotation.presentedHash) {
      entry.refreshHash = rotation.nextHash;
      entry.reusable = { ...rotation, until: now() + rotation.reuseMs };
    }
    const last = entry?.reusable;
    if (
      last?.presentedHash === rotation.presentedHash &&
      last.nextHash === entry!.refreshHash &&
      now() <= last.until
    ) {
      return { claims: entry!.session.claims, salt: last.salt };
    }
    await this.end(session);
    return undefined;
  }

  end(session: SessionRef): Promise<void> {
    this.drop(session);
    return Promise.resolve();
  }

  endAll(sub: string): Promise<void> {
    for (const id of this.users.get(sub)?.keys() ?? []) this.drop({ sub, id });
    return Promise.resolve();
  }

  /** Gives a session if it is live, and starts its `ttlMs` afresh. */
  private slide({ sub, id }: SessionRef): Entry | undefined {
    const entry = this.users.get(sub)?.get(id);
    if (!entry || entry.expiresAt <= now()) return undefined;
    entry.expiresAt = now() + entry.session.ttlMs;
    return entry;
  }

  private drop({ sub, id }: SessionRef): void {
    const entries = this.users.get(sub);
    if (entries?.delete(id)) this.size--;
    if (entries?.size === 0) this.users.delete(sub);
  }

  private sweep(): void {
    const time = now();
    if (time - this.sweptAt < SWEEP_INTERVAL_MS) return;
    this.sweptAt = time;
    for (const entries of this.users.values()) {
      for (const { session, expiresAt } of entries.values())
        if (expiresAt <= time) this.drop(session);
    }
  }
}
