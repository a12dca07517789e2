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

/** Starts to watch the request's token, and gives a way to stop. */
type Watch = (end: (refusal: Refusal) => void) => () => void;

/** What guards and forwarding need of a request, however it came. */
export interface GuardedRequest {
  readonly holder: UserHolder;
  /** Whether `holder` outlasts the request, so that the user on it says nothing of the next one. */
  readonly isHolderShared?: boolean;
  /** An object that belongs to this request alone. It keeps the `Credential`. */
  readonly scope: object;
  read(tokenFrom: TokenFrom | undefined): string | undefined;
  /** The error to throw, in the shape that is usual for this kind of request. */
  refuse(refusal: Refusal): Error;
  /** For an event, calls `tryAgain` until it resolves to true. Gives false if the provider shuts down first. */
  readonly outlastOutage?: (tryAgain: () => Promise<boolean>) => Promise<boolean>;
  /** Ends the answer, if it is a stream, when `watch` says so. */
  readonly endAtExpiry?: (watch: Watch) => void;
  /** Set if the request came over a socket: what stands for that, and whether it has closed. */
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
      return ofHttp(args[0] as IncomingMessage & UserHolder, args[1] as HttpResponse);
    case 'ws':
      return ofMessage(args);
    case 'graphql':
      return ofOperation(args);
    default:
      return undefined;
  }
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

/** It is too late for a status, so the connection is broken, and the body never looks complete. */
function cutOff(request: IncomingMessage, response: ServerResponse, message: string): void {
  const isEventStream = request.headers.accept === 'text/event-stream';
  if (response.writableEnded) return;
  // A single answer is sent with `end`, and may still go. One that turns out to be a stream may not.
  if (!response.headersSent && !isEventStream)
    return void (response.write = () => (response.destroy(), false));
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
  // Anything but a real HTTP request may last as long as a socket.
  const isHolderShared = connection !== undefined || !('httpVersion' in rawOf(request ?? {}));
  // On a socket the drivers have no `req.user`, so each has `context.user`.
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
    // The variables are made anew for each operation, and for each event of a subscription.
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
