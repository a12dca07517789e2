import { createHmac, hash, randomBytes } from 'node:crypto';
import type { SessionRef } from './session-store.js';

const FORMAT = /^1\.([\w-]{1,4096})\.([\w-]{22})\.([\w-]{43})$/;

/**
 * `1.<user>.<family>.<secret>`. The family stays for the whole session and the secret rotates. The
 * session's id is a digest of the family, so an access token, which shows the id, is not enough to
 * pose as an old refresh token and end the session.
 */
export class RefreshToken {
  private constructor(
    private readonly sub: string,
    private readonly family: string,
    private readonly secret: string = randomBytes(32).toString('base64url'),
  ) {}

  static create(sub: string): RefreshToken {
    return new RefreshToken(sub, randomBytes(16).toString('base64url'));
  }

  static parse(text: unknown): RefreshToken | undefined {
    const match = typeof text === 'string' ? FORMAT.exec(text) : null;
    return match
      ? new RefreshToken(Buffer.from(match[1], 'base64url').toString(), match[2], match[3])
      : undefined;
  }

  get session(): SessionRef {
    return { sub: this.sub, id: hash('sha256', this.family, 'base64url').slice(0, 22) };
  }

  get hash(): string {
    return hash('sha256', this.secret, 'base64url');
  }

  /**
   * The token that follows this one. It is derived from this one's secret and a salt, so with
   * `refreshReuseMs` a repeated refresh can be given the same token again, though the store keeps
   * only the salt. Someone who has only the salt, or only the old token, cannot compute it.
   */
  next(salt: string): RefreshToken {
    const secret = createHmac('sha256', this.secret).update(salt).digest('base64url');
    return new RefreshToken(this.sub, this.family, secret);
  }

  toString(): string {
    return `1.${Buffer.from(this.sub).toString('base64url')}.${this.family}.${this.secret}`;
  }
}
