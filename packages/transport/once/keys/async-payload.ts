// A codec's `decode` may return a Promise. Nest awaits that only on its way into the method, so guards and
// interceptors are given the Promise. A key and a fingerprint need its value, since all Promises look alike.
import { isThenable } from '../../../core/index.js';

const values = new WeakMap<PromiseLike<unknown>, unknown>();

/** Called ahead of the guards, so `onValue` sees the payload before any of them can change it. */
export function whenDecoded(
  payload: PromiseLike<unknown>,
  onValue: (value: unknown) => void,
): Promise<void> {
  return Promise.resolve(payload).then((value) => {
    values.set(payload, value);
    onValue(value);
  });
}

/** The value of a Promise that `whenDecoded` has waited for. Any other payload is returned as it is. */
export function decodedValueOf(payload: unknown): unknown {
  return isThenable(payload) && values.has(payload) ? values.get(payload) : payload;
}
