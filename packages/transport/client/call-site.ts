import type { ClientChannel } from '../../core/index.js';
import type { WireError } from '../errors/wire-error.js';
import type { ClientConfig } from './client-options.js';
import type { HeadEncoder } from './headers/head-encoder.js';
import type { TokenForwarding } from './headers/token-forwarding.js';

export interface Packet {
  pattern: unknown;
  data: unknown;
  metadata?: Record<string, string>;
}

/** As RxJS's `Observer`. */
export interface CallObserver {
  next(value: unknown): void;
  error(error: unknown): void;
  complete(): void;
}

/** What a call needs of the Nest client around it. */
export interface CallSite {
  readonly config: ClientConfig;
  readonly heads: HeadEncoder;
  readonly forwarding: TokenForwarding;
  getChannel(): ClientChannel;
  /** Lets the dispatch hook see and change the packet. Returns what the hook does. */
  onDispatch(packet: Packet): unknown;
  hasDispatchHook(): boolean;
  routeOf(pattern: unknown): string;
  serializeResponse(value: unknown): unknown;
  serializeError(error: WireError): unknown;
  /**
   * A provider has handed an event back, and it is being sent again. Its `emit` has already
   * completed, so this makes `close` wait for `taken`, and logs a failure.
   */
  redeliver(taken: Promise<unknown>): void;
  /** Logs what has gone wrong with an event, when no caller is left to tell. */
  warnOfEvent(message: string): void;
  logError(error: unknown): void;
}

/** What the client's `serializeError` returns for an error, or throws. */
export function serialized(site: CallSite, error: WireError): unknown {
  try {
    return site.serializeError(error);
  } catch (thrown) {
    return thrown;
  }
}

/** Calls a callback of the caller's. The provider has done the work by then, so a failure is only logged. */
export function callLogged(site: CallSite, callback: () => unknown): void {
  Promise.try(callback).catch((error: unknown) => site.logError(error));
}

/**
 * An async dispatch hook may use `packet.data` after `send` has returned, when the caller may
 * already have changed that object. This replaces the data with a copy of what was sent, which
 * `copy` makes at the first read. The function returned tells whether the hook has read or set the
 * data, which must then be encoded again.
 */
export function lendCopy(packet: Packet, copy: () => unknown): () => boolean {
  let lent: { data: unknown } | undefined;
  Object.defineProperty(packet, 'data', {
    get() {
      lent ??= { data: copy() };
      return lent.data;
    },
    set(data: unknown) {
      lent = { data };
    },
  });
  return () => lent !== undefined;
}
