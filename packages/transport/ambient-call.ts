import { AsyncLocalStorage } from 'node:async_hooks';

/** The request that the running code is serving, which outgoing calls inherit from. */
export interface AmbientCall {
  /** Work that outlives its request inherits nothing. */
  readonly isFinished: boolean;
  /** On the `now()` clock; `Infinity` for none. */
  readonly deadlineAt: number;
  readonly authorization: string | undefined;
}

// On the global object, so that the ESM and CommonJS copies of the package share it.
const STORAGE = Symbol.for('nestwire.ambient-call');

export const ambientCall = ((globalThis as { [STORAGE]?: AsyncLocalStorage<AmbientCall> })[
  STORAGE
] ??= new AsyncLocalStorage<AmbientCall>());
