// Lets `forwardAuthorization` find the token of the request being served, in every kind of gateway.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { finalize, isObservable } from 'rxjs';
import {
  type AmbientCall,
  ambientCall,
  hookInterceptors,
  type Interceptors,
  type Method,
  PARENT,
  parentOf,
  processWide,
  runWithin,
  subscribeWithin,
} from '../../transport/index.js';
import { type Credential, credentialIn } from './credential.js';
import { type GuardedRequest, requestOf } from './guarded-request.js';
import { graphqlInfoOf, type TokenFrom, tokenOfRequest } from './token-sources.js';

/**
 * The request on whose behalf each GraphQL field is being resolved, by the field's `info` argument.
 */
export const servedFields = processWide('served-fields', () => new WeakMap<object, AmbientCall>());

/**
 * Middleware that runs the rest of an HTTP request in an async context of its own, where the calls
 * that it makes find its token. It does nothing in a process that has no client.
 */
export function trackHttpRequests(
  tokenFrom: () => TokenFrom | undefined,
): (request: IncomingMessage, response: ServerResponse, next: () => void) => void {
  return (request, response, next) => {
    if (!ambientCall.isWanted) return next();
    const served: AmbientCall = {
      deadlineAt: Infinity,
      get authorization(): string | undefined {
        const credential = credentialIn(request);
        return readQuietly(() =>
          credential ? credential.authorization : tokenOfRequest(request, tokenFrom()),
        );
      },
      get isFinished(): boolean {
        return response.writableEnded;
      },
      get isAbandoned(): boolean {
        return request.socket?.destroyed === true;
      },
    };
    setParent(request, served);
    ambientCall.run(served, next);
  };
}

/**
 * The ambient call of a socket's message, a resolver or a subscription. A token is forwarded only
 * while its request lasts. An HTTP response shows when it has ended, but these have nothing that
 * does, so whoever runs one must call `end`.
 */
export class ServedMessage implements AmbientCall {
  readonly deadlineAt: number = Infinity;
  isFinished = false;
  readonly #request: GuardedRequest;
  readonly #credential: Credential;

  constructor(request: GuardedRequest, credential: Credential) {
    this.#request = request;
    this.#credential = credential;
    const { socket } = request;
    if (!socket || Object.hasOwn(socket.handle, PARENT)) return;
    // The application may pass a socket, or a GraphQL context, as a call's `parent`. The call then
    // forwards the token that the connection has by then, for as long as that is open.
    setParent(socket.handle, {
      deadlineAt: Infinity,
      isAbandoned: false,
      get authorization(): string | undefined {
        return readQuietly(() => credential.latest);
      },
      get isFinished(): boolean {
        return socket.isClosed();
      },
    });
  }

  get authorization(): string | undefined {
    return readQuietly(() => this.#credential.authorization);
  }

  get isAbandoned(): boolean {
    return this.#request.socket?.isClosed() === true;
  }

  readonly end = (): void => {
    this.isFinished = true;
  };
}

/**
 * Runs each route, resolver and socket handler in the async context of its own request, so that its
 * calls forward the right token. Middleware is not enough, since a socket's messages pass through
 * none.
 */
export function trackHandlers(): void {
  hookInterceptors('other', (type, args, given, interceptors) => {
    // An interceptor that queues requests starts Bob's method when Ann's has finished, and so in
    // Ann's async context. A route that has interceptors is therefore put back in its own.
    if (type === 'http') return interceptors && runFor(parentOf(args[0]), given, interceptors);
    const request = requestOf(type, args);
    const credential = request && credentialIn(request.scope);
    if (!credential) return undefined;
    const method = request.isHolderShared ? withUser(request, credential, given) : given;
    if (type === 'graphql')
      return runFor(servedFields.get(graphqlInfoOf(args)!), method, interceptors);
    return runMessage(new ServedMessage(request, credential), method, interceptors);
  });
}

function runFor(
  served: AmbientCall | undefined,
  method: Method,
  interceptors: Interceptors | undefined,
): Promise<unknown> {
  if (!served) return interceptors ? interceptors.run(method) : method();
  const inner = async (): Promise<unknown> => {
    const result = await runWithin(served, method);
    return isObservable(result) ? subscribeWithin(served, result) : result;
  };
  return interceptors ? runWithin(served, () => interceptors.run(inner)) : inner();
}

async function runMessage(
  message: ServedMessage,
  method: Method,
  interceptors: Interceptors | undefined,
): Promise<unknown> {
  let result: unknown;
  try {
    result = await runFor(message, method, interceptors);
  } finally {
    if (!isObservable(result)) message.end();
  }
  return isObservable(result)
    ? subscribeWithin(message, result).pipe(finalize(message.end))
    : result;
}

/**
 * All of a socket's messages share `socket.user`. While Ann's message waits in an interceptor, the
 * socket may be given Bob's token, and his next message makes him the user. So Ann is put back for
 * the moment in which her method is called: Nest reads `@CurrentUser()` in that same tick.
 */
function withUser({ holder }: GuardedRequest, credential: Credential, method: Method): Method {
  if (!credential.isChecked) return method;
  return () => {
    const latest = holder.user;
    holder.user = credential.user;
    try {
      return method();
    } finally {
      holder.user = latest;
    }
  };
}

/**
 * On a public route, or in middleware, a call may ask for the token before a cookie parser has run,
 * and the application's `tokenFrom` may then throw. The call goes without a token, and does not
 * fail.
 */
function readQuietly(read: () => string | undefined): string | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** Not enumerable, so that logging the holder prints no token. */
function setParent(holder: object, value: AmbientCall): void {
  Object.defineProperty(holder, PARENT, { value, configurable: true });
}
