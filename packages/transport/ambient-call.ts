import { AsyncLocalStorage } from 'node:async_hooks';

/** The request that the running code is serving, which outgoing calls inherit from. */
export interface AmbientCall {
  /** Work that outlives its request inherits nothing. */
  readonly isFinished: boolean;
  /** On the `now()` clock; `Infinity` for none. */
  readonly deadlineAt: number;
  readonly authorization: string | undefined;
}

class AmbientCallStorage extends AsyncLocalStorage<AmbientCall> {
  /**
   * Set when the process makes its first `WireClient`. Until then nothing could inherit, so requests
   * are not tracked: before Node 24, tracking slows down every promise in the process.
   */
  isWanted = false;
}

// On the global object, so that the ESM and CommonJS copies of the package share it.
const STORAGE = Symbol.for('nestwire.ambient-call');

export const ambientCall = ((globalThis as { [STORAGE]?: AmbientCallStorage })[STORAGE] ??=
  new AmbientCallStorage());
