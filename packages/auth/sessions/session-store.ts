/** Names one session. */
export interface SessionRef {
  /** The user. Any text. */
  readonly sub: string;
  /** Base64url. */
  readonly id: string;
}

/** One sign-in. It holds no token, only a digest of the current refresh token. */
export interface Session extends SessionRef {
  /** How long it lasts after its last use. */
  readonly ttlMs: number;
  readonly refreshHash: string;
  /** The claims of the sign-in, as JSON. */
  readonly claims: string;
}

/** One refresh, under the option `refreshReuseMs`. */
export interface Rotation {
  readonly presentedHash: string;
  readonly nextHash: string;
  /** Base64url. With the presented token, it makes the next one. */
  readonly salt: string;
  readonly reuseMs: number;
}

/** Keeps sessions. Each method is atomic, settles within seconds, and rejects if the store is down. */
export interface SessionStore {
  /** A user's 101st session ends the one that is nearest to expiring. */
  create(session: Session): Promise<void>;
  /** Resolves to whether the session is live, and if so starts its `ttlMs` afresh. */
  touch(session: SessionRef): Promise<boolean>;
  /**
   * Replaces the refresh hash with `nextHash` and resolves to the claims, if the session is live
   * and has `presentedHash`. It does the same if the session has `nextHash` already, so that the
   * operation is safe to repeat. Any other hash is the reuse of an old token, and ends the session.
   */
  rotate(session: SessionRef, presentedHash: string, nextHash: string): Promise<string | undefined>;
  /**
   * As `rotate`, but the store remembers the session's latest rotation for its `reuseMs`. If that
   * rotation's `presentedHash` comes again meanwhile, nothing changes, and the answer has its `salt`.
   */
  rotateReusably?(
    session: SessionRef,
    rotation: Rotation,
  ): Promise<{ claims: string; salt: string } | undefined>;
  end(session: SessionRef): Promise<void>;
  endAll(sub: string): Promise<void>;
}
