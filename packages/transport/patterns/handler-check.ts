// How the compiler checks a decorated method. Only data is compared, so a DTO class matches an interface
// with its fields, and an entity that is returned is judged by its `toJSON`.
import type { StreamableFile } from '@nestjs/common';
import type { BaseRpcContext } from '@nestjs/microservices';
import type { Observable } from 'rxjs';
import type { AnyPattern } from './define-pattern.js';
import type { Received, Sent } from './received.js';

// No method matches these. They are what the compiler's error shows, so each name says what to do.
export interface FirstParameterMustAccept<Payload> {
  readonly payload: Payload;
}
export interface HandlerMustReturn<Reply> {
  readonly reply: Reply;
}
export interface HandlerMustStream<Value> {
  readonly values: Value;
}
export interface ParametersMustAccept<Fields> {
  readonly fields: Fields;
}

type Fits<Given, Wanted> = [Received<Given>] extends [Received<Wanted>] ? true : false;

export type Parsed<Pattern extends AnyPattern> = Pattern['~types']['parsed'];

/** The types of the payload's fields that the handler takes, in order. */
type Picked<Payload, Fields extends readonly unknown[]> = {
  -readonly [Index in keyof Fields]: Payload[Fields[Index] & keyof Payload];
};

/**
 * A parameter may have the type that arrives, or the one that was declared, which a pipe can make again.
 * Its own `toJSON` does not count: a string is not an `ObjectId`, though an `ObjectId` is sent as one.
 */
type Takes<Param, Value> = [Received<Value>] extends [Sent<Param>]
  ? true
  : [Sent<Value>] extends [Sent<Param>]
    ? true
    : false;

/** False if any parameter does not accept its value. A method may have fewer parameters, or more. */
type Accept<Params extends unknown[], Values extends readonly unknown[]> = {
  [Index in keyof Values]: Index extends keyof Params ? Takes<Params[Index], Values[Index]> : true;
}[number];

/** The parameters but for a `@Ctx()` that comes first, which is known by its type. */
type AfterContext<Params extends unknown[]> = 0 extends 1 & Params[0]
  ? Params
  : NonNullable<Params[0]> extends Pick<BaseRpcContext, 'getArgByIndex'>
    ? Params extends [unknown?, ...infer Rest]
      ? Rest
      : Params
    : Params;

type PayloadFault<Payload, Fields, Params extends unknown[]> = Fields extends readonly unknown[]
  ? false extends Accept<Params, Picked<Payload, Fields>>
    ? ParametersMustAccept<Picked<Payload, Fields>>
    : never
  : false extends Accept<Params, [Payload extends void ? undefined : Payload]>
    ? FirstParameterMustAccept<Payload>
    : never;

/** Nest subscribes to an Observable, and its last value is a call's reply. */
type Answer<Result> = Result extends Observable<infer Value> ? Awaited<Value> : Result;

type Streamed<Result> =
  Result extends Observable<infer Value>
    ? Awaited<Value>
    : Result extends AsyncIterable<infer Value>
      ? Value
      : Result extends StreamableFile
        ? Buffer
        : unknown;

type ReplyFault<Kind, Reply, Result> = 0 extends 1 & Result
  ? never
  : Kind extends 'call'
    ? Fits<Answer<Result>, Reply> extends true
      ? never
      : HandlerMustReturn<Reply>
    : Kind extends 'stream'
      ? Fits<Streamed<Result>, Reply> extends true
        ? never
        : HandlerMustStream<Reply>
      : never;

/** For a handler of several patterns, `Pattern` is a union, and each member is checked on its own. */
type Fault<Pattern, Fields, Method> = Pattern extends AnyPattern
  ? Method extends (...args: infer Params) => infer Result
    ? | PayloadFault<Parsed<Pattern>, Fields, AfterContext<Params>>
      | ReplyFault<Pattern['~types']['kind'], Pattern['~types']['reply'], Awaited<Result>>
    : never
  : never;

/** A method decorator that compiles only on a method that matches the pattern. */
export type HandlerDecorator<Pattern extends AnyPattern, Fields> = <Method>(
  target: object,
  key: string | symbol,
  descriptor: [Fault<Pattern, Fields, Method>] extends [never]
    ? TypedPropertyDescriptor<Method>
    : Fault<Pattern, Fields, Method>,
) => void;
