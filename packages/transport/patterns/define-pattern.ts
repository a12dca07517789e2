import type { Received } from './received.js';

/** What `@MessagePattern` takes, and `send` too. */
type NestPattern = string | number | object;

/**
 * At run time a declared pattern is the very string or object that was declared, so whatever takes a
 * pattern takes it. `'~types'` is only there for the compiler, and is never set.
 */
interface DeclaredPattern<Kind, Payload, Reply, Parsed> {
  readonly '~types': { kind: Kind; payload: Payload; reply: Reply; parsed: Parsed };
}

/** A pattern with one reply. `Parsed` is what the handler's pipes make of the payload. */
export interface CallPattern<
  Payload = unknown,
  Reply = unknown,
  Parsed = Payload,
> extends DeclaredPattern<'call', Payload, Reply, Parsed> {}

/** A pattern with any number of replies. */
export interface StreamPattern<
  Payload = unknown,
  Value = unknown,
  Parsed = Payload,
> extends DeclaredPattern<'stream', Payload, Value, Parsed> {}

/** The pattern of an event. It is not named `EventPattern`, since Nest's decorator is. */
export interface EmitPattern<Payload = unknown, Parsed = Payload> extends DeclaredPattern<
  'event',
  Payload,
  unknown,
  Parsed
> {}

export type AnyPattern = CallPattern | StreamPattern | EmitPattern;

/** The payload that a pattern was declared with. */
export type PayloadOf<Pattern extends AnyPattern> = Pattern['~types']['payload'];

/** A pattern's reply, or each value of its stream, as it arrives with the default codec. */
export type ReplyOf<Pattern extends CallPattern | StreamPattern> = Received<
  Pattern['~types']['reply']
>;

/**
 * Declares the payload and the reply of a pattern, for `@TypedMessagePattern` and `TypedClient` to check.
 * It returns the pattern itself. Give `Parsed` only if a pipe changes the payload's type.
 *
 * @example
 * ```ts
 * import { defineCall } from 'nestwire';
 *
 * export const Orders = {
 *   get: defineCall<string, Order>('order.get'),
 *   sum: defineCall<number[], number>({ cmd: 'sum' }),
 * };
 * ```
 */
export function defineCall<Payload = void, Reply = void, Parsed = Payload>(
  pattern: string,
): string & CallPattern<Payload, Reply, Parsed>;
export function defineCall<Payload = void, Reply = void, Parsed = Payload>(
  pattern: NestPattern,
): CallPattern<Payload, Reply, Parsed>;
export function defineCall(pattern: NestPattern): unknown {
  return checked('defineCall', pattern);
}

/**
 * As `defineCall`, for a handler that returns an Observable, an AsyncIterable or a file.
 *
 * @example
 * ```ts
 * import { defineStream } from 'nestwire';
 *
 * export const exportOrders = defineStream<{ since: Date }, Order>('order.export');
 * ```
 */
export function defineStream<Payload = void, Value = unknown, Parsed = Payload>(
  pattern: string,
): string & StreamPattern<Payload, Value, Parsed>;
export function defineStream<Payload = void, Value = unknown, Parsed = Payload>(
  pattern: NestPattern,
): StreamPattern<Payload, Value, Parsed>;
export function defineStream(pattern: NestPattern): unknown {
  return checked('defineStream', pattern);
}

/**
 * As `defineCall`, for an event, whose handlers have `@TypedEventPattern`.
 *
 * @example
 * ```ts
 * import { defineEvent } from 'nestwire';
 *
 * export const orderPaid = defineEvent<{ orderId: string }>('order.paid');
 * ```
 */
export function defineEvent<Payload = void, Parsed = Payload>(
  pattern: string,
): string & EmitPattern<Payload, Parsed>;
export function defineEvent<Payload = void, Parsed = Payload>(
  pattern: NestPattern,
): EmitPattern<Payload, Parsed>;
export function defineEvent(pattern: NestPattern): unknown {
  return checked('defineEvent', pattern);
}

/** Nest's decorators would read an array as several patterns, and its clients as one. */
function checked(caller: string, pattern: unknown): unknown {
  const isObject = typeof pattern === 'object' && pattern !== null && !Array.isArray(pattern);
  if (isObject || typeof pattern === 'string' || typeof pattern === 'number') return pattern;
  throw new TypeError(`${caller}: the pattern must be one string, number or object.`);
}
