import { randomBytes, randomUUID } from 'node:crypto';
import { Inject, Injectable } from '@nestjs/common';
import jwt from 'jsonwebtoken';
import { AUTH_CONFIG, type AuthConfig } from '../auth-options.js';
import type { WireUser } from '../../transport/index.js';
import { noteAcceptedToken } from '../contexts/gateway-sockets.js';
import { asBearer, tokenOfSocket } from '../contexts/token-sources.js';
import { Authenticator } from '../guard/authenticator.js';
import { MemorySessionStore } from '../sessions/memory-session-store.js';
import { Outages } from '../outages.js';
import { RefreshToken } from '../sessions/refresh-token.js';
import { Refusal } from '../refusal.js';
import { loadJose } from '../keys/jose.js';
import { type KeySet, toKeySet } from '../keys/key-set.js';
import type { SessionRef, SessionStore } from '../sessions/session-store.js';
import { MAX_TOKEN_CHARS } from './token-verifier.js';
import { copyOfUser, TOKEN_SUB } from './user.js';

const MAX_SUB_CHARS = 1024;
/** The service sets these itself, so a user read from an older token can be passed back in. */
const OWN_CLAIMS = new Set(['iss', 'aud', 'exp', 'nbf', 'iat', 'jti', 'sid']);

/** Whom a token is for. Other fields become claims, which anyone who has the token can read. */
export interface TokenSubject {
  readonly sub: string;
  readonly roles?: readonly string[];
  readonly permissions?: readonly string[];
  readonly [claim: string]: unknown;
}

export interface TokenPair {
  readonly accessToken: string;
  /** Good for one `refresh`. */
  readonly refreshToken: string;
  /** The access token's lifetime in seconds, as OAuth gives it. */
  readonly expiresIn: number;
}

/**
 * Signs users in and out. It fails with a `WireError` of status 401 or 503, which answers the same
 * from a controller and from a handler. Without the `sessions` option, refresh tokens live in this
 * process, and a sign-out stops only them: access tokens stay good until they expire.
 *
 * @example
 * ```ts
 * const { accessToken, refreshToken } = await tokens.issue({ sub: user.id, roles: user.roles });
 * const signedIn = await tokens.verify(accessToken);
 * const renewed = await tokens.refresh(refreshToken);
 * await tokens.signOut(renewed.refreshToken);
 * ```
 */
@Injectable()
export class TokenService {
  private readonly sessions: SessionStore;

  /** @internal */
  constructor(
    @Inject(AUTH_CONFIG) private readonly config: AuthConfig,
    @Inject(Outages) private readonly outages: Outages,
    @Inject(Authenticator) private readonly authenticator: Authenticator,
  ) {
    this.sessions = config.sessions ?? new MemorySessionStore();
  }

  /**
   * Checks a token as the guard does, with its session and its roles' permissions, and gives its user.
   * It takes the token, with or without `Bearer`, or a gateway's socket, whose token it then finds.
   */
  async verify(token: string | object | undefined): Promise<WireUser> {
    const isSocket = typeof token === 'object' && token !== null;
    const authorization = isSocket ? tokenOfSocket(token, this.config.tokenFrom) : asBearer(token);
    try {
      const verified = await this.authenticator.authenticate(authorization);
      if (isSocket) noteAcceptedToken(token, verified);
      else this.authenticator.verifier.noteAccepted(verified);
      return copyOfUser(verified.user);
    } catch (error) {
      throw error instanceof Refusal ? error.toWireError() : error;
    }
  }

  /** Starts a session. It needs the `privateKey` or `secret` option. */
  async issue(subject: TokenSubject): Promise<TokenPair> {
    const { sub } = subject;
    if (
      typeof sub !== 'string' ||
      sub === '' ||
      sub.length > MAX_SUB_CHARS ||
      !sub.isWellFormed()
    ) {
      throw new TypeError(
        `TokenService: "sub" must be a string of 1 to ${MAX_SUB_CHARS} characters.`,
      );
    }
    const token = RefreshToken.create(sub);
    const pair = this.pairOf(await this.sign(subject, token.session), token);
    const ttlMs = Math.ceil(this.config.sessionTtlMs);
    const claims = JSON.stringify(subject);
    await this.withStore(() =>
      this.sessions.create({ ...token.session, ttlMs, refreshHash: token.hash, claims }),
    );
    return pair;
  }

  /**
   * Trades a refresh token for a new pair. Using one twice ends its session, except within
   * `refreshReuseMs`. `reload` gives the user as it is now, or nothing to end the session; without
   * it, the sign-in's claims are kept.
   *
   * @example
   * ```ts
   * const { refreshToken } = await tokens.issue({ sub: user.id });
   * const renewed = await tokens.refresh(refreshToken, async (sub) => {
   *   const current = await users.findActive(sub);
   *   return current && { sub, roles: current.roles };
   * });
   * ```
   */
  async refresh(
    refreshToken: string,
    reload?: (sub: string) => TokenSubject | undefined | Promise<TokenSubject | undefined>,
  ): Promise<TokenPair> {
    const token = RefreshToken.parse(refreshToken);
    if (!token) throw Refusal.invalid('it is not a refresh token').toWireError();
    const { session } = token;
    // The rotation uses the token up. If signing or `reload` failed after it, the client's next try
    // would look like a theft, and end the session. So they come first.
    this.requireSigner();
    if (!(await this.withStore(() => this.sessions.touch(session)))) throw revoked();
    const current = await reload?.(session.sub);
    if (reload && !current) {
      await this.withStore(() => this.sessions.end(session));
      throw revoked();
    }
    const accessToken = current && (await this.sign(current, session));
    const rotated = await this.withStore(() => this.rotate(token));
    if (!rotated) throw revoked();
    const subject = JSON.parse(rotated.claims) as TokenSubject;
    return this.pairOf(accessToken ?? (await this.sign(subject, session)), rotated.next);
  }

  /**
   * The public half of `privateKey`, and `extraPublicKeys`, as a JSON Web Key Set. Serve it from a
   * `@Public()` route, and give other services that address as `jwksUri`.
   */
  keySet(): KeySet {
    if (this.config.publishedKeys.length > 0) return toKeySet(this.config.publishedKeys);
    throw new Error('TokenService: a key set needs the option "privateKey".');
  }

  /** Ends one session, named by its refresh token or by the signed-in user. */
  async signOut(session: string | TokenSubject): Promise<void> {
    const ref =
      typeof session === 'string'
        ? RefreshToken.parse(session)?.session
        : session && {
            sub: (session as { [TOKEN_SUB]?: string })[TOKEN_SUB] ?? session.sub,
            id: session.sid,
          };
    if (typeof ref?.id !== 'string')
      throw Refusal.invalid('it is not a refresh token').toWireError();
    const { sub, id } = ref;
    await this.withStore(() => this.sessions.end({ sub, id }));
  }

  /** Ends every session of a user, named by the `sub` that `issue` was given. */
  async signOutEverywhere(sub: string): Promise<void> {
    await this.withStore(() => this.sessions.endAll(sub));
  }

  private async rotate(
    token: RefreshToken,
  ): Promise<{ claims: string; next: RefreshToken } | undefined> {
    const { session, hash: presentedHash } = token;
    const reuseMs = Math.ceil(this.config.refreshReuseMs);
    const salt = randomBytes(32).toString('base64url');
    const next = token.next(salt);
    if (reuseMs === 0) {
      const claims = await this.sessions.rotate(session, presentedHash, next.hash);
      // A store of the application's may pass on its database's null, which must refuse too.
      return claims ? { claims, next } : undefined;
    }
    const rotation = { presentedHash, nextHash: next.hash, salt, reuseMs };
    const first = await this.sessions.rotateReusably!(session, rotation);
    return first && { claims: first.claims, next: token.next(first.salt) };
  }

  private get expiresIn(): number {
    return Math.floor(this.config.accessTokenTtlMs / 1000);
  }

  private pairOf(accessToken: string, refreshToken: RefreshToken): TokenPair {
    return { accessToken, refreshToken: refreshToken.toString(), expiresIn: this.expiresIn };
  }

  private async sign(subject: TokenSubject, { sub, id }: SessionRef): Promise<string> {
    const { key, algorithm } = this.requireSigner();
    const { issuer, audience } = this.config.mainIssuer!;
    const iat = Math.floor(Date.now() / 1000);
    const claims = {
      ...Object.fromEntries(Object.entries(subject).filter(([name]) => !OWN_CLAIMS.has(name))),
      sub,
      sid: id,
      jti: randomUUID(),
      iss: issuer,
      aud: audience?.length === 1 ? audience[0] : audience,
      iat,
      exp: iat + this.expiresIn,
    };
    const header = { alg: algorithm, typ: 'JWT', kid: this.config.keyId };
    const accessToken =
      key.asymmetricKeyType === 'ed25519'
        ? await new (await loadJose('EdDSA')).SignJWT(claims).setProtectedHeader(header).sign(key)
        : jwt.sign(claims, key, { algorithm: algorithm as jwt.Algorithm, header });
    if (`Bearer ${accessToken}`.length > MAX_TOKEN_CHARS) {
      throw new RangeError(
        `TokenService: the token would be over ${MAX_TOKEN_CHARS} characters. Put roles in it, and resolve their permissions.`,
      );
    }
    return accessToken;
  }

  private requireSigner(): NonNullable<AuthConfig['signer']> {
    if (this.config.signer) return this.config.signer;
    throw new Error('TokenService: issuing tokens needs the option "privateKey" or "secret".');
  }

  private withStore<T>(operation: () => Promise<T>): Promise<T> {
    return this.outages.guard('session store', operation).catch((refusal: Refusal) => {
      throw refusal.toWireError();
    });
  }
}

function revoked(): Error {
  return Refusal.revoked().toWireError();
}
