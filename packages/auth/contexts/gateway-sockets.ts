// What is done for a gateway's sockets as they connect, which no guard sees.
import type { EventEmitter } from 'node:events';
import type { Type } from '@nestjs/common';
import { prependHook, processWide, runWithin } from '../../transport/index.js';
import type { Authenticator } from '../guard/authenticator.js';
import { Refusal } from '../refusal.js';
import { watchExpiry } from '../tokens/expiry-watch.js';
import type { TokenLife, VerifiedToken } from '../tokens/token-verifier.js';
import { readQuietly } from './served-message.js';
import { recoverTokenLife, saveForRecovery } from './socket-recovery.js';
import { type GatewaySocket, tokenOfSocket, UPGRADE_REQUEST } from './token-sources.js';

/** The close code that graphql-ws has made usual for a client that is not signed in. */
const WS_UNAUTHORIZED = 4401;
/**
 * How long a socket's watch waits for a new token to be verified, so that one which is renewed at the last
 * moment keeps the socket open. If a query in `mapUser` hangs, the earlier token decides after that.
 */
const PATIENCE_MS = 5000;

type Socket = GatewaySocket &
  EventEmitter &
  ({ disconnect(): void } | { send(text: string): void; close(code: number, why: string): void });

/** Under this key a gateway keeps its app's authenticator, if the app has `endStreamsAtExpiry`. */
const EXPIRY = Symbol.for('nestwire.gateway-expiry');
/** The same, for a gateway that is frozen and takes no property. */
const frozenGateways = processWide('expiring-gateways', () => new WeakMap<object, Authenticator>());
const watched = new WeakSet<object>();
const acceptedTokens = processWide('accepted-tokens', () => new WeakMap<object, VerifiedToken>());

/**
 * A socket may be let into a room with a token that lapses before the watch has seen it, and that the
 * watch then takes for one that was never good. So whoever accepts a socket's token reports it here.
 */
export function noteAcceptedToken(socket: object, token: VerifiedToken): void {
  acceptedTokens.set(socket, token);
}

/**
 * Has each of a gateway's sockets closed when its token is no longer good. With Nest's `instrument`
 * option, `gateway` is a proxy while its hooks may run on the object behind it. A property shows on both.
 */
export function expireSocketsOf(gateway: object, authenticator: Authenticator): void {
  if (!Reflect.defineProperty(gateway, EXPIRY, { value: authenticator, configurable: true }))
    frozenGateways.set(gateway, authenticator);
}

/**
 * Has `onConnection` see each new socket of a gateway. Either hook would do, but a gateway that defines
 * one of them as a property hides the one that is put on its prototype here, so both are used.
 */
export function watchConnections(type: Type): void {
  prependHook(type, 'handleConnection', onConnection);
  prependHook(type, 'afterInit', (gateway, server) =>
    (server as Partial<EventEmitter>).prependListener?.('connection', (socket, request) =>
      onConnection(gateway, socket, request),
    ),
  );
}

function onConnection(gateway: object, given: unknown, request: unknown): void {
  const socket = given as Socket;
  // `ws` shows the upgrade request, which has the token, only now. Guards need it for each message.
  if (request && 'headers' in Object(request))
    Object.defineProperty(socket, UPGRADE_REQUEST, { value: request, configurable: true });
  const authenticator =
    (gateway as { [EXPIRY]?: Authenticator })[EXPIRY] ?? frozenGateways.get(gateway);
  if (!authenticator || watched.has(socket)) return;
  watched.add(socket);
  // socket.io's middleware may have left another request's async context, which the watch's timers would keep.
  const stop = runWithin(undefined, () =>
    watchExpiry(authenticator, followToken(socket, authenticator), (refusal) =>
      close(socket, refusal),
    ),
  );
  socket.once('disconnect' in socket ? 'disconnect' : 'close', stop);
}

/**
 * Returns a function that gives the last valid token that a socket has had. If the application
 * replaces it with one that is refused, the earlier token stays, and the socket closes when that
 * one expires.
 */
function followToken(
  socket: Socket,
  authenticator: Authenticator,
): () => Promise<TokenLife | undefined> {
  const recovered = recoverTokenLife(socket);
  let token: VerifiedToken | undefined;
  /** The header that has been verified, or is being verified. */
  let checked: string | undefined;

  async function verify(authorization: string | undefined): Promise<void> {
    try {
      const verified = await authenticator.authenticate(authorization);
      if (authorization === checked) token = verified;
    } catch (error) {
      // An outage, or a failed query in `accept` or `mapUser`, says nothing of the token. The guard may
      // yet admit it, so the next check tries again.
      const isRefused = error instanceof Refusal && error.statusCode < 500;
      if (!isRefused && authorization === checked) checked = undefined;
    }
  }

  function findAccepted(authorization: string | undefined): VerifiedToken | undefined {
    if (authorization === undefined) return undefined;
    const accepted = acceptedTokens.get(socket);
    if (accepted?.header === authorization) return accepted;
    // A gateway may give `TokenService.verify` a bare token, and only then set it on the socket.
    return authenticator.verifier.findLatelyAccepted(authorization);
  }

  function readHeader(): string | undefined {
    return readQuietly(() => tokenOfSocket(socket, authenticator.config.tokenFrom));
  }

  function latest(): TokenLife | undefined {
    token = findAccepted(readHeader()) ?? token;
    return token ?? acceptedTokens.get(socket) ?? recovered;
  }

  saveForRecovery(socket, latest);
  return async () => {
    const authorization = readHeader();
    if (authorization !== checked) {
      checked = authorization;
      await waitAtMost(PATIENCE_MS, verify(authorization));
    }
    return latest();
  };
}

function waitAtMost(limitMs: number, work: Promise<void>): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, limitMs).unref();
    void work.then(resolve).finally(() => clearTimeout(timer));
  });
}

function close(socket: Socket, { message, statusCode }: Refusal): void {
  const data = { status: 'error', message, statusCode, code: 'UNAUTHENTICATED' };
  if ('disconnect' in socket) {
    socket.emit('exception', data);
    socket.disconnect();
  } else {
    socket.send(JSON.stringify({ event: 'exception', data }));
    socket.close(WS_UNAUTHORIZED, data.code);
  }
}
