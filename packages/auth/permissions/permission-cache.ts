import { Inject, Injectable } from '@nestjs/common';
import { now, runWithin } from '../../transport/index.js';
import { AUTH_CONFIG, type AuthConfig, type PermissionVersion } from '../auth-options.js';

const MAX_ROLES = 10_000;
const VERSION_CHECK_MS = 1000;
const RESOLVE_TIMEOUT_MS = 5000;

interface Entry {
  readonly permissions: Promise<readonly string[]>;
  readonly expiresAt: number;
}

/**
 * Holds what the `permissions.resolve` option has answered for each role, for `permissions.ttlMs`.
 * Inject it where roles are edited, to have a change apply sooner.
 *
 * @example
 * ```ts
 * import { PermissionCache } from 'nestwire/auth';
 *
 * // After a role's permissions have changed in the database:
 * await app.get(PermissionCache).invalidate();
 * ```
 */
@Injectable()
export class PermissionCache {
  private readonly options: AuthConfig['permissions'];
  private readonly entries = new Map<string, Entry>();
  private version: string | undefined;
  private versionCheck: { readonly done: Promise<void>; readonly expiresAt: number } | undefined;

  /** @internal */
  constructor(@Inject(AUTH_CONFIG) config: AuthConfig) {
    this.options = config.permissions;
  }

  /** Call it after changing a role. It holds here at once, and with `permissions.version` everywhere within a second. */
  async invalidate(): Promise<void> {
    this.entries.clear();
    await this.options?.version?.change();
  }

  /** The permissions that these roles have between them. */
  async permissionsOf(roles: readonly string[]): Promise<string[]> {
    if (!this.options || roles.length === 0) return [];
    if (this.options.version) await this.checkVersion(this.options.version);
    return (await Promise.all(roles.map((role) => this.permissionsOfRole(role)))).flat();
  }

  private permissionsOfRole(role: string): Promise<readonly string[]> {
    const { resolve, ttlMs } = this.options!;
    const cached = this.entries.get(role);
    if (cached && now() < cached.expiresAt) return cached.permissions;
    if (this.entries.size >= MAX_ROLES) this.entries.clear();

    const permissions = withinTimeLimit(async () => {
      const found: unknown = await resolve(role);
      if (Array.isArray(found) && found.every((item) => typeof item === 'string'))
        return [...found];
      throw new TypeError('`permissions.resolve` must give an array of strings.');
    });
    this.entries.set(role, { permissions, expiresAt: now() + ttlMs });
    permissions.catch(() => {
      if (this.entries.get(role)?.permissions === permissions) this.entries.delete(role);
    });
    return permissions;
  }

  private checkVersion(source: PermissionVersion): Promise<void> {
    if (this.versionCheck && now() < this.versionCheck.expiresAt) return this.versionCheck.done;
    const done = withinTimeLimit(() => source.read()).then((version) => {
      if (version !== this.version) this.entries.clear();
      this.version = version;
    });
    this.versionCheck = { done, expiresAt: now() + VERSION_CHECK_MS };
    return done;
  }
}

/**
 * All requests for one role wait for the same look-up. If the database never answered it, they
 * would all hang, so it fails after a time limit, and the next request starts another. It belongs to
 * none of them, so a call that it makes gets neither the first caller's deadline nor that one's token.
 */
function withinTimeLimit<T>(operation: () => Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(
      () => reject(new Error(`no answer within ${RESOLVE_TIMEOUT_MS} ms.`)),
      RESOLVE_TIMEOUT_MS,
    ).unref();
    void Promise.resolve()
      .then(() => runWithin(undefined, operation))
      .then(resolve, reject)
      .finally(() => clearTimeout(timer));
  });
}
