import type { Readable } from 'node:stream';
import type { StreamableFile } from '@nestjs/common';
import type { Observable } from 'rxjs';
import type { CallOptions } from '../client/client-options.js';

/** `'call'` gives the consumer a Promise of one reply; `'stream'` gives it any number. */
export type MethodKind = 'call' | 'stream';

type Reserved = (typeof RESERVED)[number];

/**
 * Names that a service's method cannot have. `await` would call a remote object's `then`, and Nest
 * its lifecycle hooks, and each of those would go to the provider. `withOptions` is the remote
 * object's own.
 */
const RESERVED = [
  'withOptions',
  'then',
  'constructor',
  'onModuleInit',
  'onModuleDestroy',
  'onApplicationBootstrap',
  'beforeApplicationShutdown',
  'onApplicationShutdown',
] as const;

/** True for `any` and `never`, which say nothing of whether a method streams. */
type IsUnclear<Result> = 0 extends 1 & Result
  ? true
  : [Awaited<Result>] extends [never]
    ? true
    : false;

/**
 * `[Value]` for a result that is streamed, and `never` for one that is sent whole. The tuple tells
 * a stream of `never` from no stream.
 */
type ValuesOf<Result> = [Result] extends [Observable<infer Value>]
  ? [Value]
  : [Result] extends [{ toJSON(): unknown }]
    ? never
    : [Result] extends [StreamableFile | Readable]
      ? // oxlint-disable-next-line typescript/no-explicit-any -- as in Node's own type of a Readable's chunks
        [any]
      : [Result] extends [AsyncIterable<infer Value>]
        ? [Value]
        : never;

type KindOf<Result> =
  IsUnclear<Result> extends true
    ? MethodKind
    : [ValuesOf<Awaited<Result>>] extends [never]
      ? 'call'
      : 'stream';

type RemoteResult<Result> =
  IsUnclear<Result> extends true
    ? Result
    : [Awaited<Result>] extends [Observable<infer Value>]
      ? Observable<Value>
      : [ValuesOf<Awaited<Result>>] extends [never]
        ? Promise<Awaited<Result>>
        : AsyncIterable<ValuesOf<Awaited<Result>>[0]> & Observable<ValuesOf<Awaited<Result>>[0]>;

/** The kind that each member of `Api` must be listed as; `never` for one that cannot be exposed. */
export type ServiceMethods<Api> = {
  readonly [Name in keyof Api]-?: Name extends Reserved
    ? never
    : Api[Name] extends (...args: infer Args) => infer Result
      ? number extends Args['length']
        ? never
        : KindOf<Result>
      : never;
};

/** A service's name and methods, shared by its provider and its consumers. */
export interface ServiceContract<Api> {
  readonly name: string;
  readonly methods: Readonly<Record<string, MethodKind>>;
  /** Only there so that TypeScript can infer `Api` from a contract. It is never set. */
  readonly api?: Api;
}

/** `Api` as a consumer sees it: calls give Promises, and streams give cold Observables or AsyncIterables. */
export type Remote<Api> = {
  readonly [Name in keyof Api]: Api[Name] extends (...args: infer Args) => infer Result
    ? (...args: Args) => RemoteResult<Result>
    : never;
} & {
  /** The same service, with these options on every call made through the result. */
  withOptions(options: CallOptions): Remote<Api>;
};

/**
 * Declares a service. `methods` must list every member of `Api`, and only those are exposed. Each
 * becomes the pattern `name.method`, whose payload is the array of its arguments. A method cannot
 * have a rest parameter.
 *
 * @example
 * ```ts
 * import { defineService } from 'nestwire';
 *
 * export interface OrdersApi {
 *   place(order: NewOrder): Promise<Order>;
 *   export(): AsyncIterable<Order>;
 * }
 *
 * export const Orders = defineService<OrdersApi>('orders', { place: 'call', export: 'stream' });
 * ```
 */
export function defineService<Api>(
  name: string,
  methods: ServiceMethods<Api>,
): ServiceContract<Api> {
  if (typeof name !== 'string' || name === '')
    throw new TypeError('defineService: the name must not be empty.');
  for (const [method, kind] of Object.entries(methods)) {
    if (RESERVED.includes(method as Reserved)) {
      throw new TypeError(`defineService: "${name}" cannot have a method named "${method}".`);
    }
    if (kind !== 'call' && kind !== 'stream') {
      throw new TypeError(`defineService: "${name}.${method}" must be 'call' or 'stream'.`);
    }
  }
  return Object.freeze({ name, methods: Object.freeze({ ...methods }) });
}

export function patternOf(contract: ServiceContract<unknown>, method: string): string {
  return `${contract.name}.${method}`;
}
