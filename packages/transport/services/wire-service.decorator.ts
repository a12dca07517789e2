import { Controller, type Type, UseFilters } from '@nestjs/common';
import { MessagePattern, Payload } from '@nestjs/microservices';
import {
  copyMetadata,
  type DecoratedParameters,
  definersOf,
  NestKey,
  PAYLOAD_PREFIX,
} from '../nest/metadata.js';
import { markHandler } from '../pipeline/route.js';
import type { NamedParameter } from '../pipeline/typed-arguments.js';
import { MAX_ARGUMENTS } from '../skipped-arguments.js';
import { patternOf, type ServiceContract } from './define-service.js';
import { untypedMethodCheck } from './untyped-method-check.js';

const PARAMETER_TYPES = 'design:paramtypes';

/** Where `nestwire/auth` keeps what a method's `@RequireRoles`, `@RequirePermissions` and `@Public` say. */
export const ACCESS_METADATA = 'nestwire:access';

type Method = (...args: unknown[]) => unknown;
type Prototype = Record<string, Method>;

/** `Api`, in which any method may be `async`, since its consumer cannot tell. */
type Implementation<Api> = {
  [Name in keyof Api]: Api[Name] extends (...args: infer Args) => infer Result
    ? Api[Name] | ((...args: Args) => Result | Promise<Result>)
    : Api[Name];
};

/** One class's definition of a method, with what decorators have recorded about it. */
interface Definition {
  readonly method: Method;
  readonly types: unknown[] | undefined;
  readonly parameters: DecoratedParameters | undefined;
  readonly isDecorated: boolean;
}

/**
 * Makes a class the controller of a typed service. Each argument goes through pipes on its own, and
 * `@Payload()` on a parameter means that argument. `@Ctx()` and the like go on optional parameters
 * after the last argument.
 *
 * @example
 * ```ts
 * import { defineService, WireService } from 'nestwire';
 *
 * interface PricesApi {
 *   priceOf(sku: string): Promise<number>;
 * }
 * const Prices = defineService<PricesApi>('prices', { priceOf: 'call' });
 *
 * @WireService(Prices)
 * export class PricesController implements PricesApi {
 *   async priceOf(@Payload() sku: string) {
 *     return sku === 'mug' ? 900 : 3900;
 *   }
 * }
 * ```
 */
export function WireService<Api>(
  contract: ServiceContract<Api>,
): (target: Type<Api | Implementation<Api>>) => void;
/** The released signature, which a type such as `ReturnType<typeof WireService>` still reads. */
export function WireService<Api>(contract: ServiceContract<Api>): (target: Type<Api>) => void;
export function WireService(contract: ServiceContract<unknown>): (target: Type) => void {
  return (target) => {
    if (!Reflect.hasOwnMetadata(NestKey.Controller, target)) Controller()(target);
    for (const name of Object.keys(contract.methods)) {
      const [definition, ...overridden] = definersOf(target.prototype as object, name).map(
        (prototype) => definitionIn(prototype as Prototype, name),
      );
      if (!definition) {
        throw new TypeError(
          `@WireService: ${target.name} has no method "${name}". It cannot be an arrow function.`,
        );
      }
      const losesAll = !definition.isDecorated && overridden.some(({ isDecorated }) => isDecorated);
      if (losesAll || losesRequirement(definition, overridden)) {
        throw new TypeError(
          `@WireService: ${target.name}.${name} overrides a method that has decorators, and would lose its guards and pipes. Repeat them.`,
        );
      }
      addHandler(target, name, patternOf(contract, name), definition);
    }
  };
}

/**
 * Whether an override has no access rule or guard of its own, though the method that it overrides
 * has a rule such as `@RequireRoles`. Rules stay with the function that they were written on, so it
 * would be lost.
 */
function losesRequirement({ method }: Definition, [base]: Definition[]): boolean {
  const rules =
    base && (Reflect.getMetadata(ACCESS_METADATA, base.method) as { kind: string }[] | undefined);
  const saysNothing =
    !Reflect.hasMetadata(ACCESS_METADATA, method) && !Reflect.hasMetadata(NestKey.Guards, method);
  return saysNothing && rules?.some(({ kind }) => kind !== 'public') === true;
}

function definitionIn(prototype: Prototype, name: string): Definition {
  const method = prototype[name];
  const types = Reflect.getOwnMetadata(PARAMETER_TYPES, prototype, name) as Definition['types'];
  const parameters = Reflect.getOwnMetadata(NestKey.Parameters, prototype.constructor, name) as
    DecoratedParameters | undefined;
  const isDecorated =
    (types ?? parameters) !== undefined || Reflect.getOwnMetadataKeys(method).length > 0;
  return { method, types, parameters, isDecorated };
}

/**
 * Adds a message handler, such as `prototype['orders.place']`, that calls the real method with the
 * items of the payload. The real method is not made the handler, because it may be inherited from a
 * base class that other services share, and they would all get this pattern.
 */
function addHandler(target: Type, name: string, pattern: string, definition: Definition): void {
  const prototype = target.prototype as Prototype;
  const { method, types, parameters = {} } = definition;
  const declared = Object.values(parameters).map(({ index }) => index);
  const count = types?.length ?? Math.max(method.length, ...declared.map((index) => index + 1));
  // For a method with no decorator, the count comes from `method.length`, which is 1 for
  // `list(user, limit = 10)`. So the handler also takes the whole payload, and passes on what is
  // left of it.
  const needsRest = !types && declared.length === 0;

  function handler(this: Prototype, ...args: unknown[]): unknown {
    // A subclass has inherited this handler and overridden the method. The handler has the base
    // method's guards and pipes, so any that were written on the override would silently not run.
    if ((Object.getPrototypeOf(this) as Prototype)[name] !== prototype[name]) {
      throw new TypeError(
        `${this.constructor.name} overrides "${name}", so it needs its own @WireService.`,
      );
    }
    const rest = needsRest ? (args.pop() as unknown[]).slice(count, MAX_ARGUMENTS) : [];
    return this[name](...args, ...rest);
  }
  copyMetadata(method, handler);
  Object.defineProperty(prototype, pattern, { value: handler, configurable: true, writable: true });
  Reflect.defineMetadata(PARAMETER_TYPES, types, prototype, pattern);
  Reflect.defineMetadata(NestKey.Parameters, pointAtArguments(parameters), target, pattern);
  for (let index = 0; index < count; index++) {
    if (!declared.includes(index)) Payload(String(index))(prototype, pattern, index);
  }
  if (needsRest) Payload()(prototype, pattern, count);
  MessagePattern(pattern)(prototype, pattern, { value: handler });
  markHandler(handler, 'nestwire:arguments');
  const named = namedParameters(`${target.name}.${name}`, parameters);
  if (named.length > 0) markHandler(handler, 'nestwire:named-parameters', named);
  if (!types && count > 0)
    UseFilters(untypedMethodCheck(target, name))(prototype, pattern, { value: handler });
}

/**
 * Turns a bare `@Payload()` on parameter 1 into `@Payload('1')`, which is that item of the payload.
 */
function pointAtArguments(parameters: DecoratedParameters): DecoratedParameters {
  const entries = Object.entries(parameters).map(([key, parameter]) => {
    const isBarePayload = key.startsWith(PAYLOAD_PREFIX) && parameter.data === undefined;
    return [
      key,
      isBarePayload ? { ...parameter, data: String(parameter.index) } : parameter,
    ] as const;
  });
  return Object.fromEntries(entries);
}

/** The parameters with a `@Payload('id')`. `'0'` and `'length'` are left out, since the array has those itself. */
function namedParameters(methodName: string, parameters: DecoratedParameters): NamedParameter[] {
  return Object.entries(parameters).flatMap(([key, { index, data }]) => {
    const isNamed = typeof data === 'string' && !/^(\d*|length)$/.test(data);
    return key.startsWith(PAYLOAD_PREFIX) && isNamed ? { methodName, name: data, index } : [];
  });
}
