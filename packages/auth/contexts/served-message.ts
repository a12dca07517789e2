import { type AmbientCall, ambientCall, PARENT, processWide } from '../../transport/index.js';
import type { GuardedRequest, UserHolder } from './guarded-request.js';

/** What a served message needs of its `Credential`. */
export interface MessageCredential {
  /** The token that was checked or, if none has been, the latest. */
  readonly authorization: string | undefined;
  /** The token that the socket has now. */
  readonly latest: string | undefined;
}

/** Marks a `ServedMessage` of any copy of the package. */
const IS_MESSAGE = Symbol.for('nestwire.served-message');

/** How many messages are being served, by socket or GraphQL context. */
const openMessages = processWide('open-messages', () => new WeakMap<object, number>());

/**
 * The ambient call of a socket's message, a resolver or a subscription. A token is forwarded only
 * while its request lasts. An HTTP response shows when it has ended, but these have nothing that
 * does, so whoever runs one must call `end`.
 */
export class ServedMessage implements AmbientCall {
  readonly [IS_MESSAGE] = true;
  readonly deadlineAt: number = Infinity;
  isFinished = false;
  readonly #request: GuardedRequest;
  readonly #credential: MessageCredential;

  /** `handle` is what the application may pass as a call's `parent`: the socket, or the GraphQL context. */
  constructor(
    request: GuardedRequest,
    credential: MessageCredential,
    private readonly handle: object,
  ) {
    this.#request = request;
    this.#credential = credential;
    this.count(1);
    if (!Object.hasOwn(handle, PARENT))
      setParent(handle, parentOfHandle(handle, request, credential));
  }

  get request(): GuardedRequest {
    return this.#request;
  }

  get authorization(): string | undefined {
    return readQuietly(() => this.#credential.authorization);
  }

  get isAbandoned(): boolean {
    return this.#request.socket?.isClosed() === true;
  }

  readonly end = (): void => {
    if (!this.isFinished) this.count(-1);
    this.isFinished = true;
  };

  private count(change: 1 | -1): void {
    openMessages.set(this.handle, (openMessages.get(this.handle) ?? 0) + change);
  }
}

/** The message that the running code serves, if it came over this socket and has not been answered. */
export function messageOn(holder: UserHolder): ServedMessage | undefined {
  const served = ambientCall.getStore();
  const message = served && IS_MESSAGE in served ? (served as ServedMessage) : undefined;
  return message?.request.holder === holder && !message.isFinished ? message : undefined;
}

/**
 * A call with a socket as its `parent` forwards the token that the connection has by then, for as long
 * as that is open. A GraphQL context of the application's own making may not show its socket, and then
 * lasts while one of its resolvers or subscriptions does.
 */
function parentOfHandle(
  handle: object,
  { socket }: GuardedRequest,
  credential: MessageCredential,
): AmbientCall {
  return {
    deadlineAt: Infinity,
    isAbandoned: false,
    get authorization(): string | undefined {
      return readQuietly(() => credential.latest);
    },
    get isFinished(): boolean {
      return socket ? socket.isClosed() : openMessages.get(handle) === 0;
    },
  };
}

/**
 * On a public route, or in middleware, a call may ask for the token before a cookie parser has run,
 * and the application's `tokenFrom` may then throw. The call goes without a token, and does not
 * fail.
 */
export function readQuietly(read: () => string | undefined): string | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** Not enumerable, so that logging the holder prints no token. A frozen holder cannot be a `parent`. */
export function setParent(holder: object, value: AmbientCall): void {
  Reflect.defineProperty(holder, PARENT, { value, configurable: true });
}
