// With `connectionStateRecovery`, socket.io puts a client that reconnects back in its rooms, on a new socket.
// Its token may have lapsed meanwhile, or have been set only on the old socket. The new one would then pass
// for a socket that has never had a good token, and hear those rooms for good. So the old token's life goes
// along in `socket.data`, which every adapter keeps, even if another instance recovers the connection.
import type { EventEmitter } from 'node:events';
import type { TokenLife } from '../tokens/token-verifier.js';

const LIFE = 'nestwire.token-life';

/** The parts of a socket.io socket that are used here. */
export interface RecoverableSocket extends EventEmitter {
  /** Set only if the server has `connectionStateRecovery`. */
  readonly pid?: string;
  readonly recovered?: boolean;
  readonly data?: unknown;
}

/** What `saveForRecovery` has kept of the socket that this one replaces. */
export function recoverTokenLife(socket: RecoverableSocket): TokenLife | undefined {
  if (!socket.recovered) return undefined;
  const data = Object(socket.data) as { [LIFE]?: TokenLife };
  const life = data[LIFE];
  // It is hidden and not deleted, since the in-memory adapter may hand out this same object again.
  if (life) Reflect.defineProperty(data, LIFE, { enumerable: false });
  return life;
}

/** socket.io stores `data` just after its `disconnecting` event. */
export function saveForRecovery(
  socket: RecoverableSocket,
  latest: () => TokenLife | undefined,
): void {
  if (!socket.pid) return;
  socket.once('disconnecting', () => {
    const token = latest();
    if (!token) return;
    const { session, needsSession, expiresAtMs } = token;
    const value: TokenLife = { session, needsSession, expiresAtMs };
    const data = Object(socket.data) as object;
    Reflect.defineProperty(data, LIFE, { value, configurable: true, enumerable: true });
  });
}
