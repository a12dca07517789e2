import { type CanActivate, Inject, Injectable } from '@nestjs/common';
import { ThrottledLog, SafeLogger } from '../../transport/index.js';
import { AUTH_CONFIG, type AuthConfig } from '../auth-options.js';
import { Outages } from '../outages.js';
import { PermissionCache } from '../permissions/permission-cache.js';
import { Refusal } from '../refusal.js';
import { type TokenLife, TokenVerifier, type VerifiedToken } from '../tokens/token-verifier.js';
import { copyOfUser } from '../tokens/user.js';

/**
 * The injection token of the `Authenticator`. It is a registered symbol, so that a `JwtGuard` from
 * the CommonJS copy of the package finds the authenticator of an app that uses the ESM copy.
 */
export const AUTHENTICATOR = Symbol.for('nestwire.authenticator');

const REPLACED_USER =
  "The app's own code had set request.user (or the user of a socket or a context), and WireAuthModule has replaced it with the token's user. To keep yours, set it in a guard that runs after the token has been accepted, such as one in @UseGuards, after JwtGuard if you name that. Or give the option mapUser.";

/**
 * Turns an `authorization` header into a user, in three steps: it verifies the token, checks that
 * its session is live, and adds the permissions of its roles. The last two apply only with the
 * options `sessions` and `permissions`. Each app has one, which the guards and
 * `TokenService.verify` share.
 */
@Injectable()
export class Authenticator {
  /** Tells one app's authenticator from another's, even through the proxies of Nest's `instrument` option. */
  readonly id = Symbol('authenticator');
  /** Gives what a testing module has put in the place of `JwtGuard`. */
  findStandIn: () => CanActivate | undefined = () => undefined;
  private found: { readonly standIn: CanActivate | undefined } | undefined;
  private hasWarnedOfUser = false;
  /** The tokens that were valid, by the error that their session or their permissions then met. */
  private readonly halfChecked = new WeakMap<object, VerifiedToken>();
  private readonly logger = new SafeLogger('WireAuth');
  private readonly debugLog = new ThrottledLog<'token'>({
    warn: (line) => this.logger.debug(line),
  });

  constructor(
    @Inject(AUTH_CONFIG) readonly config: AuthConfig,
    readonly verifier: TokenVerifier,
    private readonly permissions: PermissionCache,
    private readonly outages: Outages,
  ) {}

  /**
   * What a test has put in the place of `JwtGuard`. Nest may not have made that yet when it makes
   * this class, so it is looked for at the first request.
   */
  get standIn(): CanActivate | undefined {
    this.found ??= { standIn: this.findStandIn() };
    return this.found.standIn;
  }

  /**
   * Throws, or rejects with, a `Refusal`. If the token has been verified before, and there is no
   * session or permission to look up, it answers synchronously, which spares most calls a promise.
   */
  authenticate(
    header: string | undefined,
    presentedAtMs?: number,
  ): VerifiedToken | Promise<VerifiedToken> {
    const token = this.verifier.verify(header, presentedAtMs);
    if (token instanceof Promise || token.needsSession || this.config.permissions) {
      return this.complete(token).catch((error: unknown) => {
        if (error instanceof Refusal && error.reason)
          this.debugLog.warn('token', `Refused a token: ${error.reason}.`);
        throw error;
      });
    }
    return token;
  }

  /**
   * Goes on with a check that an outage has ended with `error`. An event must not be lost because its token
   * has expired during the wait. So a token that was valid is not judged again, and one that has waited
   * for its key is judged as of `presentedAtMs`.
   */
  resume(
    header: string | undefined,
    error: unknown,
    presentedAtMs: number,
  ): VerifiedToken | Promise<VerifiedToken> {
    const token = this.halfChecked.get(error as object);
    return token ? this.complete(token) : this.authenticate(header, presentedAtMs);
  }

  warnOfReplacedUser(): void {
    if (!this.hasWarnedOfUser) this.logger.warn(REPLACED_USER);
    this.hasWarnedOfUser = true;
  }

  /** Fails with a `Refusal` if the token needs a session, and has no live one. */
  async requireSession({ session, needsSession }: TokenLife): Promise<void> {
    if (!needsSession) return;
    // A token with no session could never be revoked, so it is not accepted where sessions are.
    if (!session) throw Refusal.revoked('it has no "sid", and the option "sessions" is set');
    if (!(await this.outages.guard('session store', () => this.config.sessions!.touch(session))))
      throw Refusal.revoked();
  }

  private async complete(pending: VerifiedToken | Promise<VerifiedToken>): Promise<VerifiedToken> {
    const token = await pending;
    try {
      return await this.lookUp(token);
    } catch (error) {
      if (error instanceof Refusal) this.halfChecked.set(error, token);
      throw error;
    }
  }

  private async lookUp(token: VerifiedToken): Promise<VerifiedToken> {
    await this.requireSession(token);
    if (!this.config.permissions) return token;
    const { user } = token;
    const granted = await this.outages.guard('permission source', () =>
      this.permissions.permissionsOf(user.roles),
    );
    const permissions = Object.freeze([...new Set([...user.permissions, ...granted])]);
    return { ...token, user: Object.assign(copyOfUser(user), { permissions }) };
  }
}
