import type { TokenIssuer, WireUser } from '../../transport/index.js';
import type { Refusal } from '../refusal.js';
import type { VerifiedToken } from '../tokens/token-verifier.js';
import type { TokenFrom } from './token-sources.js';

/** An HTTP request, a `WireContext`, a socket or a GraphQL context. */
export type UserHolder = { user?: WireUser };

/**
 * Has `end` called when the request's token expires or is revoked. Returns a function that stops
 * the watch.
 */
export type Watch = (end: (refusal: Refusal) => void) => () => void;

/** What guards and forwarding need of a request, however it came. */
export interface GuardedRequest {
  /** The object whose `user` the application reads. */
  readonly holder: UserHolder;
  /**
   * Whether `holder` serves many requests, as a socket does, so that its user may be an earlier
   * one's.
   */
  readonly isHolderShared?: boolean;
  /** An object that belongs to this request alone. It keeps the `Credential`. */
  readonly scope: object;
  /** The request's token as it is now, in the form of an `authorization` header. */
  read(tokenFrom: TokenFrom | undefined): string | undefined;
  /** The error to throw, in the shape that is usual for this kind of request. */
  refuse(refusal: Refusal): Error;
  /** Tells a nestwire call who has signed its token, which decides whose idempotency key it has. */
  readonly onVerified?: (issuer: TokenIssuer) => void;
  /** For an event, calls `tryAgain` until it resolves to true. Gives false if the provider shuts down first. */
  readonly outlastOutage?: (tryAgain: () => Promise<boolean>) => Promise<boolean>;
  /** Ends the answer, if it is a stream, when `watch` says so. A socket has its own watch, and needs only `token`. */
  readonly endAtExpiry?: (watch: Watch, token: VerifiedToken) => void;
  /** Set if the request is known to have come over a socket. */
  readonly socket?: { isClosed(): boolean };
}
