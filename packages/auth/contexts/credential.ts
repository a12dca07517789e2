import type { WireUser } from '../../transport/index.js';
import type { Authenticator } from '../guard/authenticator.js';
import { Refusal } from '../refusal.js';
import { watchExpiry } from '../tokens/expiry-watch.js';
import type { VerifiedToken } from '../tokens/token-verifier.js';
import { copyOfUser } from '../tokens/user.js';
import type { GuardedRequest } from './guarded-request.js';
import { setMessageUser } from './message-user.js';

const CREDENTIAL = Symbol.for('nestwire.credential');

/** What came of checking a token. */
export type Verdict = VerifiedToken | { readonly error: unknown };

/**
 * One request's token, and what came of checking it. Several guards may ask about one request, and
 * the calls that its handler makes forward its token. All of them read it here, so it is checked
 * once, and the token that is forwarded is the one that was checked.
 *
 * Take a request to a route with `@RequireRoles`. The global guard calls `identify`, which sets the
 * user. One of the application's guards may then copy a token from a cookie into the header.
 * `JwtGuard` calls `fix`, which checks that new token and ignores any later change, and then
 * `admit`, if the user meets the requirements.
 *
 * Its fields are `#private`, so that logging a request prints no token.
 */
export class Credential {
  readonly #request: GuardedRequest;
  readonly #authenticator: Authenticator;
  /** The `authorization` header that `#verdict` is about. */
  #checked: string | undefined;
  #verdict: Verdict | Promise<Verdict> | undefined;
  /** Until the token is fixed, middleware and the application's guards may still supply one. */
  #isFixed = false;
  #admitted: VerifiedToken | undefined;
  /** The application's copy of the user, which it may add to without touching other requests. */
  #user: WireUser | undefined;

  private constructor(request: GuardedRequest, authenticator: Authenticator) {
    this.#request = request;
    this.#authenticator = authenticator;
  }

  /** The request's credential, which is made at the first use. */
  static of(request: GuardedRequest, authenticator: Authenticator): Credential {
    const known = credentialIn(request.scope);
    if (known?.belongsTo(request, authenticator)) return known;
    const value = new Credential(request, authenticator);
    Object.defineProperty(request.scope, CREDENTIAL, { value, configurable: true });
    return value;
  }

  /** The header to check and to forward. */
  get authorization(): string | undefined {
    return this.#isFixed ? this.#checked : this.latest;
  }

  /**
   * The header that the request or its socket has now. A socket's may have been renewed since the
   * check.
   */
  get latest(): string | undefined {
    return this.#request.read(this.#authenticator.config.tokenFrom);
  }

  belongsTo({ holder }: GuardedRequest, authenticator: Authenticator): boolean {
    return holder === this.#request.holder && authenticator.id === this.#authenticator.id;
  }

  /** Checks the token, unless that has been done, and sets the user. It refuses nothing. */
  identify(): Verdict | Promise<Verdict> {
    const { authorization } = this;
    if (this.#verdict && authorization === this.#checked) return this.#verdict;
    this.#checked = authorization;
    // If the request is given another token while this one is checked, this verdict is stale.
    const settle = (verdict: Verdict): Verdict => {
      if (authorization === this.#checked) this.#settle(verdict);
      return verdict;
    };
    try {
      const presentedAtMs = Date.now();
      const token = this.#authenticator.authenticate(authorization, presentedAtMs);
      if (!(token instanceof Promise)) return settle(token);
      this.#verdict = token
        .catch((error: unknown) => this.#outlastOutage(authorization, error, presentedAtMs))
        .then(settle);
      return this.#verdict;
    } catch (error) {
      return settle({ error });
    }
  }

  /**
   * As `identify`, but if the request has a token, later changes to its header are ignored from now
   * on.
   */
  fix(): Verdict | Promise<Verdict> {
    const verdict = this.identify();
    this.#isFixed = this.#checked !== undefined;
    return verdict;
  }

  /** Called by each guard that lets the request in. Only the first call does anything. */
  admit(token: VerifiedToken): void {
    if (this.#admitted) return;
    this.#admitted = token;
    const { holder, endAtExpiry } = this.#request;
    // The root module's own `APP_GUARD`s ran after `identify` set the user. If one has added to
    // the user, such as a tenant, that is kept. If one has put another user there, the token's is
    // put back.
    if (holder.user?.sub !== token.user.sub) {
      if (holder.user) this.#authenticator.warnOfReplacedUser();
      holder.user = this.#user;
    }
    if (this.#authenticator.config.endStreamsAtExpiry)
      endAtExpiry?.((end) => this.watch(end), token);
  }

  /**
   * With `endStreamsAtExpiry`, calls `end` once the admitted token has expired or its session has
   * ended. Returns a function that stops the watch.
   *
   * The token may be admitted after the watch has begun. On Mercurius, the guards of a subscription
   * with a `filter` run only when its first event is asked for.
   */
  watch(end: (refusal: Refusal) => void): () => void {
    if (!this.#authenticator.config.endStreamsAtExpiry) return () => undefined;
    return watchExpiry(this.#authenticator, () => this.#admitted, end, this.#admitted);
  }

  #settle(verdict: Verdict): void {
    this.#verdict = verdict;
    const user = 'user' in verdict ? copyOfUser(verdict.user) : undefined;
    if ('issuer' in verdict) this.#request.onVerified?.(verdict.issuer);
    const replaced = this.#replaceUser(user);
    if (replaced && replaced !== this.#user) this.#authenticator.warnOfReplacedUser();
    this.#user = user;
  }

  /** Returns the user that was there before. */
  #replaceUser(user: WireUser | undefined): WireUser | undefined {
    const { holder, scope, isHolderShared } = this.#request;
    // A refused token clears a user that an earlier message on the socket, or an earlier token, has
    // set. One that the application's own middleware has set on a request is left alone.
    if (isHolderShared) return setMessageUser(holder, scope, user);
    if (!user && !this.#user) return undefined;
    const replaced = holder.user;
    holder.user = user;
    return replaced;
  }

  /**
   * If a token cannot be checked because, say, the session store is down, a request gets a 503 and
   * its caller can try again. An event's sender has already been told that it arrived, so a 503
   * would lose it. For an event, the check is therefore repeated until the outage ends or the
   * provider shuts down.
   */
  async #outlastOutage(
    authorization: string | undefined,
    firstError: unknown,
    presentedAtMs: number,
  ): Promise<Verdict> {
    let verdict: Verdict = { error: firstError };
    let latestError = firstError;
    const isOutage = (): boolean =>
      'error' in verdict && verdict.error instanceof Refusal && verdict.error.statusCode === 503;
    if (!isOutage()) return verdict;
    const isWanted = await this.#request.outlastOutage?.(async () => {
      try {
        verdict = await this.#authenticator.resume(authorization, latestError, presentedAtMs);
      } catch (error) {
        latestError = error;
        verdict = { error };
      }
      return !isOutage();
    });
    return isWanted ? verdict : { error: firstError };
  }
}

/** `scope` is a `GuardedRequest`'s. Undefined until a guard has seen the request. */
export function credentialIn(scope: object): Credential | undefined {
  return (scope as { [CREDENTIAL]?: Credential })[CREDENTIAL];
}
