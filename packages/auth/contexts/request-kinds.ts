// Makes a `GuardedRequest` of each kind of request: a call, a route's request, a socket's message or an operation.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { ExecutionContext } from '@nestjs/common';
import { callOf } from '../../transport/index.js';
import { noteAcceptedToken } from './gateway-sockets.js';
import type { GuardedRequest, UserHolder } from './guarded-request.js';
import { endResponseAtExpiry } from './response-expiry.js';
import { messageOn } from './served-message.js';
import {
  connectionOfOperation,
  type GatewaySocket,
  graphqlContextOf,
  graphqlInfoOf,
  isSocketClosed,
  requestOfOperation,
  tokenOfOperation,
  tokenOfRequest,
  tokenOfSocket,
} from './token-sources.js';
import { wsException } from './ws-exception.js';

/** Apollo's names, which GraphQL clients look for. */
const GRAPHQL_CODES: Partial<Record<number, string>> = { 401: 'UNAUTHENTICATED', 403: 'FORBIDDEN' };

/** Express's response, or Fastify's reply. */
type HttpResponse = ServerResponse | { raw: ServerResponse };

/** Undefined for a kind of request that has no known place for a token, such as another transport's. */
export function guardedRequestOf(execution: ExecutionContext): GuardedRequest | undefined {
  const args = execution.getArgs<unknown[]>();
  switch (execution.getType<string>()) {
    case 'rpc':
      return ofCall(args[1] as UserHolder);
    case 'http':
      return isHolder(args[0]) && 'headers' in args[0]
        ? ofHttp(args[0] as IncomingMessage & UserHolder, args[1] as HttpResponse)
        : undefined;
    case 'ws':
      return isHolder(args[0]) ? ofMessage(args) : undefined;
    case 'graphql':
      return ofOperation(args);
    default:
      return undefined;
  }
}

/** A handler that a library makes with `ExternalContextCreator` is of the type 'http', whatever it is given. */
function isHolder(value: unknown): value is object {
  return typeof value === 'object' && value !== null && Object.isExtensible(value);
}

function ofCall(context: UserHolder): GuardedRequest | undefined {
  const call = callOf(context);
  return (
    call && {
      holder: context,
      scope: context,
      read: () => call.authorization,
      refuse: (refusal) => call.refusal(refusal.toWireError()),
      onVerified: (issuer) => call.onTokenVerified(issuer),
      outlastOutage: (tryAgain) =>
        call.waitToStart(call.outlastOutage(tryAgain)).then(() => !call.cancellation),
      endAtExpiry(watch) {
        if (call.kind === 'event' || call.isFinished) return;
        const stopWatching = watch(({ message }) =>
          call.endStream({ code: 'UNAUTHENTICATED', message, outcome: 'unknown' }),
        );
        call.watch({ onAnswered: stopWatching });
      },
    }
  );
}

function ofHttp(request: IncomingMessage & UserHolder, given: HttpResponse): GuardedRequest {
  return {
    holder: request,
    scope: rawOf(request),
    read: (tokenFrom) => tokenOfRequest(request, tokenFrom),
    refuse({ challenge, exception }) {
      if (challenge) rawOf(given).setHeader('WWW-Authenticate', challenge);
      return exception;
    },
    endAtExpiry: (watch) => endResponseAtExpiry(rawOf(request), rawOf(given), given, watch),
  };
}

/** If a test calls a guard by hand, no message is being served, and only `args` belongs to this one alone. */
function ofMessage(args: unknown[]): GuardedRequest {
  const socket = args[0] as UserHolder;
  return messageOn(socket)?.request ?? ofSocket(socket, args);
}

export function ofSocket(socket: GatewaySocket & UserHolder, scope: object): GuardedRequest {
  return {
    holder: socket,
    isHolderShared: true,
    scope,
    socket: { isClosed: () => isSocketClosed(socket) },
    read: (tokenFrom) => tokenOfSocket(socket, tokenFrom),
    refuse: ({ statusCode, message }) => wsException(statusCode, message),
    endAtExpiry: (_watch, token) => noteAcceptedToken(socket, token),
  };
}

export function ofOperation(args: unknown[]): GuardedRequest {
  const context = graphqlContextOf(args);
  const connection = connectionOfOperation(context);
  const request = requestOfOperation(context);
  // The application's `context` function may make up a `req`, and keep it for as long as a socket
  // is open. Only a real HTTP request is known to belong to one operation.
  const isHolderShared = connection !== undefined || !('httpVersion' in rawOf(request ?? {}));
  // Over a socket the drivers differ in where they keep the request, and the application's guards
  // may find no `req.user`. So `context.user` gives the user as well.
  if (connection && request && !('user' in context))
    Object.defineProperty(context, 'user', {
      configurable: true,
      get: () => request.user,
      set(user: unknown) {
        request.user = user;
      },
    });
  return {
    holder: request ?? context,
    isHolderShared,
    // A socket's operations may share one context, but graphql-js makes the object of variables
    // anew for each operation, and for each event of a subscription.
    scope: isHolderShared ? (graphqlInfoOf(args)?.variableValues ?? args) : rawOf(request!),
    socket: connection && { isClosed: () => connection.isClosed() },
    read: (tokenFrom) => tokenOfOperation(context, tokenFrom),
    refuse({ exception, statusCode }) {
      // graphql-js copies an error's `extensions` into the response, whichever server runs it.
      const code = GRAPHQL_CODES[statusCode] ?? 'INTERNAL_SERVER_ERROR';
      return 'extensions' in exception
        ? exception
        : Object.assign(exception, { extensions: { code, statusCode } });
    },
  };
}

/** Fastify keeps Node's own request or response in `raw`. */
function rawOf<Raw extends object>(value: Raw | { raw: Raw }): Raw {
  return (value as { raw?: Raw }).raw ?? (value as Raw);
}
