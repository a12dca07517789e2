// What the patches know of a `WireError`. The class itself is in errors/, a layer above this folder.
// Its hidden fields are under shared symbols, so an error from any copy of the package is understood.
import type { Outcome, WireErrorCode } from '../../protocol/index.js';

/** Marks a `WireError`. */
export const BRAND = Symbol.for('nestwire.error');
/** Under this key an error that the transport made keeps the body for an HTTP client. */
export const PUBLIC_BODY = Symbol.for('nestwire.public-body');
/** Under this key the error of a failed call keeps what is needed to tell the app's edits of it. */
export const RECEIVED = Symbol.for('nestwire.received-fields');

export type Fields = Record<string, unknown>;

export interface Received {
  /** The error's enumerable fields when the app got it. */
  readonly fields: Fields;
  /** Whether the app has put it in an `RpcException`, which sends on the fields that the app added. */
  readonly isRewrapped: boolean;
  /** The fields that a patch has replaced on a copy. That is no edit, so `real` is what is sent on. */
  readonly replaced?: Record<string, { readonly real: unknown; readonly shown: unknown }>;
}

export interface FailedCall extends Error {
  readonly code: WireErrorCode;
  readonly statusCode: number;
  readonly outcome: Outcome;
  readonly pattern: string | undefined;
  readonly address: string | undefined;
  readonly status: unknown;
  getStatus(): number;
  toJSON(): object;
}

export function isFailedCall(value: unknown): value is FailedCall {
  return typeof value === 'object' && value !== null && BRAND in value;
}

export function publicBodyOf(error: FailedCall): object | undefined {
  return (error as { [PUBLIC_BODY]?: object })[PUBLIC_BODY];
}

export function receivedOf(error: object): Received | undefined {
  return (error as { [RECEIVED]?: Received })[RECEIVED];
}

/**
 * A copy of the error that shows other values in some of its fields. A patch never changes the error
 * itself, because the app may still hold it: an interceptor logs it later, or one cached rejection
 * fails both an HTTP request and a resolver.
 *
 * @example
 * ```text
 * const forFilter = withFields(error, { status: 500 }); // error.status is still 'error'
 * ```
 */
export function withFields<Failure extends FailedCall>(error: Failure, fields: Fields): Failure {
  const received = receivedOf(error);
  const replaced = { ...received?.replaced };
  const descriptors: PropertyDescriptorMap = {};
  for (const [name, shown] of Object.entries(fields)) {
    const enumerable = Object.prototype.propertyIsEnumerable.call(error, name);
    descriptors[name] = { value: shown, enumerable, writable: true, configurable: true };
    if (enumerable) replaced[name] = { real: Reflect.get(error, name), shown };
  }
  if (received) descriptors[RECEIVED] = { value: { ...received, replaced } };
  return copyOf(error, descriptors);
}

/**
 * A copy of the error that sends on the fields that the app has added, for one that the app has put in
 * an `RpcException`. One that is thrown on bare does not: it may have been annotated only for a log.
 */
export function asRewrapped<Failure extends FailedCall>(error: Failure): Failure {
  const received = receivedOf(error);
  if (!received) return error;
  return copyOf(error, { [RECEIVED]: { value: { ...received, isRewrapped: true } } });
}

function copyOf<Failure extends FailedCall>(
  error: Failure,
  changes: PropertyDescriptorMap,
): Failure {
  // A real Error, since reporters such as Sentry tell one from a plain object by its internal tag.
  const copy = Object.setPrototypeOf(
    new Error(),
    Object.getPrototypeOf(error) as object,
  ) as Failure;
  return Object.defineProperties(copy, {
    ...Object.getOwnPropertyDescriptors(error),
    // From Node 22 `stack` is an accessor, which on the copy would give the copy's own trace.
    stack: { value: error.stack, writable: true, configurable: true },
    ...changes,
  });
}
