import type { WireUser } from '../../transport/index.js';
import type { Authenticator } from '../guard/authenticator.js';
import { Refusal } from '../refusal.js';
import { watchExpiry } from '../tokens/expiry-watch.js';
import type { VerifiedToken } from '../tokens/token-verifier.js';
import type { GuardedRequest } from './guarded-request.js';

const CREDENTIAL = Symbol.for('nestwire.credential');

/** What came of checking a token. */
export type Verdict = VerifiedToken | { readonly error: unknown };

/**
 * One request's token. The guards check it once, and calls forward it from here, so the two cannot
 * differ. Its fields are truly private, so that logging a request prints no token.
 */
export class Credential {
  readonly #request: GuardedRequest;
  readonly #authenticator: Authenticator;
  #checked: string | undefined;
  #verdict: Verdict | Promise<Verdict> | undefined;
  /** Until the token is fixed, middleware and the application's guards may still supply one. */
  #isFixed = false;
  #admitted: VerifiedToken | undefined;
  #user: WireUser | undefined;

  private constructor(request: GuardedRequest, authenticator: Authenticator) {
    this.#request = request;
    this.#authenticator = authenticator;
  }

  static of(request: GuardedRequest, authenticator: Authenticator): Credential {
    const known = credentialIn(request.scope);
    if (known?.belongsTo(request, authenticator)) return known;
    const value = new Credential(request, authenticator);
    Object.defineProperty(request.scope, CREDENTIAL, { value, configurable: true });
    return value;
  }

  get authorization(): string | undefined {
    return this.#isFixed ? this.#checked : this.latest;
  }

  /** What the request or its socket has now, whatever was checked. */
  get latest(): string | undefined {
    return this.#request.read(this.#authenticator.config.tokenFrom);
  }

  get isChecked(): boolean {
    return this.#verdict !== undefined;
  }

  /** The application's copy of the user, which it may add to without touching other requests. */
  get user(): WireUser | undefined {
    return this.#user;
  }

  belongsTo({ holder }: GuardedRequest, authenticator: Authenticator): boolean {
    return holder === this.#request.holder && authenticator.id === this.#authenticator.id;
  }

  /** Checks the token, unless that has been done, and sets the user. It refuses nothing. */
  identify(): Verdict | Promise<Verdict> {
    const { authorization } = this;
    if (this.#verdict && authorization === this.#checked) return this.#verdict;
    this.#checked = authorization;
    const settle = (verdict: Verdict): Verdict => {
      if (authorization === this.#checked) this.#settle(verdict);
      return verdict;
    };
    try {
      const token = this.#authenticator.authenticate(authorization);
      if (!(token instanceof Promise)) return settle(token);
      return (this.#verdict = token
        .catch((error: unknown) => this.#outlastOutage(authorization, error))
        .then(settle));
    } catch (error) {
      return settle({ error });
    }
  }

  /** As `identify`, and from now on the request cannot be given another token. */
  fix(): Verdict | Promise<Verdict> {
    const verdict = this.identify();
    this.#isFixed = this.#checked !== undefined;
    return verdict;
  }

  admit(token: VerifiedToken): void {
    if (this.#admitted) return;
    this.#admitted = token;
    const { holder, endAtExpiry } = this.#request;
    // A guard in between may have added to the user, but may not have put another in its place.
    if (holder.user?.sub === token.user.sub) this.#user = holder.user;
    else holder.user = this.#user;
    if (this.#authenticator.config.endStreamsAtExpiry) endAtExpiry?.((end) => this.watch(end));
  }

  /** With `endStreamsAtExpiry`, calls `end` once the admitted token is no longer good. Gives a way to stop. */
  watch(end: (refusal: Refusal) => void): () => void {
    const token = this.#admitted;
    if (!token || !this.#authenticator.config.endStreamsAtExpiry) return () => undefined;
    return watchExpiry(this.#authenticator, () => token, end, token);
  }

  #settle(verdict: Verdict): void {
    const { holder, isHolderShared } = this.#request;
    this.#verdict = verdict;
    const user = 'user' in verdict ? { ...verdict.user } : undefined;
    if (user || this.#user || isHolderShared) holder.user = user;
    this.#user = user;
  }

  /** An event has been acknowledged before its guards run, so a 503 would lose it. */
  async #outlastOutage(authorization: string | undefined, firstError: unknown): Promise<Verdict> {
    let verdict: Verdict = { error: firstError };
    const isOutage = (): boolean =>
      'error' in verdict && verdict.error instanceof Refusal && verdict.error.statusCode === 503;
    if (!isOutage()) return verdict;
    const isWanted = await this.#request.outlastOutage?.(async () => {
      try {
        verdict = await this.#authenticator.authenticate(authorization);
      } catch (error) {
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
