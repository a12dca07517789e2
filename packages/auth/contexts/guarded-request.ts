import type { IncomingMessage, ServerResponse } from 'node:http';
import type { ExecutionContext } from '@nestjs/common';
import { callOf, type WireUser } from '../../transport/index.js';
import type { Refusal } from '../refusal.js';
import {
  connectionOfOperation,
  type GatewaySocket,
  graphqlContextOf,
  graphqlInfoOf,
  isSocketClosed,
  requestOfOperation,
  type TokenFrom,
  tokenOfOperation,
  tokenOfRequest,
  tokenOfSocket,
} from './token-sources.js';
import { wsException } from './ws-exception.js';

/** Apollo's names, which GraphQL clients look for. */
const GRAPHQL_CODES: Partial<Record<number, string>> = { 401: 'UNAUTHENTICATED', 403: 'FORBIDDEN' };

/** An HTTP request, a `WireContext`, a socket or a GraphQL context. */
export type UserHolder = { user?: WireUser };

/**
 * Has `end` called when the request's token expires or is revoked. Returns a function that stops
 * the watch.
 */
type Watch = (end: (refusal: Refusal) => void) => () => void;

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
  /** For an event, calls `tryAgain` until it resolves to true. Gives false if the provider shuts down first. */
  readonly outlastOutage?: (tryAgain: () => Promise<boolean>) => Promise<boolean>;
  /** Ends the answer, if it is a stream, when `watch` says so. */
  readonly endAtExpiry?: (watch: Watch) => void;
  /**
   * Set if the request came over a socket. `handle` is what the application may pass as a call's
   * `parent`: the socket itself, or the GraphQL context.
   */
  readonly socket?: { readonly handle: object; isClosed(): boolean };
}

/** Express's response, or Fastify's reply. */
type HttpResponse = ServerResponse | { raw: ServerResponse };

export function guardedRequestOf(execution: ExecutionContext): GuardedRequest | undefined {
  return requestOf(execution.getType<string>(), execution.getArgs<unknown[]>());
}

/** Undefined for a kind of request that has no known place for a token, such as another transport's. */
export function requestOf(type: string | undefined, args: unknown[]): GuardedRequest | undefined {
  switch (type) {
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
    endAtExpiry(watch) {
      const response = rawOf(given);
      if (request.socket?.destroyed) return;
      response.once(
        'close',
        watch(({ message }) => cutOff(request, response, message)),
      );
    },
  };
}

/**
 * Ends a streamed response whose token has lapsed. The request was admitted, and it is too late for
 * a 401, so the connection is broken. The client then cannot take the body for a complete one.
 */
function cutOff(request: IncomingMessage, response: ServerResponse, message: string): void {
  const isEventStream = request.headers.accept === 'text/event-stream';
  if (response.writableEnded) return;
  // Nothing has been sent yet, so the handler may give a single answer or a stream. A single answer
  // goes out with `end`, and is allowed. A stream goes out with `write`, which now breaks the
  // connection.
  if (!response.headersSent && !isEventStream) {
    response.write = () => {
      response.destroy();
      return false;
    };
    return;
  }
  if (isEventStream && response.headersSent) response.write(`event: error\ndata: ${message}\n\n`);
  setImmediate(() => response.destroy());
}

/** `args` is Nest's array of the handler's arguments, the one thing that belongs to a single message. */
function ofMessage(args: unknown[]): GuardedRequest {
  const socket = args[0] as GatewaySocket & UserHolder;
  return {
    holder: socket,
    isHolderShared: true,
    scope: args,
    socket: { handle: socket, isClosed: () => isSocketClosed(socket) },
    read: (tokenFrom) => tokenOfSocket(socket, tokenFrom),
    refuse: ({ statusCode, message }) => wsException(statusCode, message),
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
    socket: connection && { handle: context, isClosed: () => connection.isClosed() },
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
