import { EventPattern, MessagePattern, type Transport } from '@nestjs/microservices';
import {
  CONTEXT_PREFIX,
  type DecoratedParameters,
  NestKey,
  PAYLOAD_PREFIX,
} from '../nest/metadata.js';
import type { AnyPattern, CallPattern, EmitPattern, StreamPattern } from './define-pattern.js';
import type { HandlerDecorator, Parsed } from './handler-check.js';

type OneOrMore<Pattern> = Pattern | readonly Pattern[];

/** An array is inferred as a tuple. As a plain array it would keep only the widest of its patterns. */
type Each<Patterns> = Extract<
  Patterns extends readonly unknown[] ? Patterns[number] : Patterns,
  AnyPattern
>;

type FieldsOf<Patterns> = readonly (keyof Parsed<Each<Patterns>> & string)[];

/** Stands for no `fields`. Not `undefined`, which is an array too where `strictNullChecks` is off. */
type WholePayload = false;

/** The second argument of `@TypedMessagePattern` and `@TypedEventPattern`. */
export interface TypedPatternOptions<Fields = readonly string[]> {
  /**
   * For a handler that starts with `@Payload('id')` and the like: those names, in order. `[]` is for one
   * that takes no payload. Default: its first parameter is the whole payload.
   */
  fields?: Fields;
  /** As in Nest's decorator. */
  transport?: Transport | symbol;
  /** As in Nest's decorator. */
  extras?: Record<string, unknown>;
}

/**
 * Nest's `@MessagePattern`, which compiles only if the method's first parameter accepts the pattern's
 * payload, and its result is the pattern's reply.
 *
 * @example
 * ```ts
 * import { defineCall, TypedMessagePattern } from 'nestwire';
 *
 * const sum = defineCall<number[], number>({ cmd: 'sum' });
 *
 * @Controller()
 * export class MathController {
 *   @TypedMessagePattern(sum)
 *   add(@Payload() numbers: number[]) {
 *     return numbers.reduce((total, number) => total + number, 0);
 *   }
 * }
 * ```
 */
export function TypedMessagePattern<
  const Patterns extends OneOrMore<CallPattern | StreamPattern>,
  const Fields extends FieldsOf<Patterns> | WholePayload = WholePayload,
>(
  pattern: Patterns,
  options: TypedPatternOptions<Fields> = {},
): HandlerDecorator<Each<Patterns>, Fields> {
  const decorator = MessagePattern<unknown>(pattern, options.transport, options.extras);
  return checking('@TypedMessagePattern', decorator, options.fields || undefined);
}

/**
 * Nest's `@EventPattern`, which compiles only if the method's first parameter accepts the event's payload.
 *
 * @example
 * ```ts
 * import { defineEvent, TypedEventPattern } from 'nestwire';
 *
 * const orderPaid = defineEvent<{ orderId: string }>('order.paid');
 *
 * @Controller()
 * export class ShippingController {
 *   @TypedEventPattern(orderPaid, { fields: ['orderId'] })
 *   ship(@Payload('orderId') orderId: string) {
 *     console.log(orderId);
 *   }
 * }
 * ```
 */
export function TypedEventPattern<
  const Patterns extends OneOrMore<EmitPattern>,
  const Fields extends FieldsOf<Patterns> | WholePayload = WholePayload,
>(
  pattern: Patterns,
  options: TypedPatternOptions<Fields> = {},
): HandlerDecorator<Each<Patterns>, Fields> {
  const decorator = EventPattern<unknown>(pattern, options.transport, options.extras);
  return checking('@TypedEventPattern', decorator, options.fields || undefined);
}

/**
 * The compiler cannot see parameter decorators, so it goes by position. This refuses a method whose
 * `@Payload` is somewhere else, since the wrong parameter would have been checked.
 */
function checking(
  name: string,
  decorator: MethodDecorator,
  fields: readonly string[] | undefined,
): (target: object, key: string | symbol, descriptor: unknown) => void {
  return (target, key, descriptor) => {
    const payloads = payloadParametersOf(target, key);
    const expected = fields ?? [undefined];
    const isAsChecked = expected.every(
      (field, index) => payloads.has(index) && payloads.get(index) === field,
    );
    const hasNoPayload = fields === undefined && payloads.size === 0;
    if (!isAsChecked && !hasNoPayload) {
      throw new TypeError(
        `${name}: the parameters of ${target.constructor.name}.${String(key)} are not those that the compiler has checked. Put @Payload() first, or start with @Payload('a'), @Payload('b') and pass { fields: ['a', 'b'] }. To leave them unchecked, pass { fields: [] }.`,
      );
    }
    decorator(target, key, descriptor as PropertyDescriptor);
  };
}

/**
 * By position, the field that each `@Payload` picks, or undefined for the whole payload. As for the
 * compiler, a `@Ctx()` that comes first is not counted.
 */
function payloadParametersOf(target: object, key: string | symbol): Map<number, unknown> {
  const parameters = Reflect.getMetadata(NestKey.Parameters, target.constructor, key) as
    DecoratedParameters | undefined;
  const payloads = Object.entries(parameters ?? {}).filter(([id]) => id.startsWith(PAYLOAD_PREFIX));
  const first = parameters?.[`${CONTEXT_PREFIX}0`] ? 1 : 0;
  return new Map(payloads.map(([, { index, data }]) => [index - first, data || undefined]));
}
