import { Controller, type Type } from '@nestjs/common';
import { MessagePattern, Payload } from '@nestjs/microservices';
import { markHandler } from '../server/routes.js';
import { patternOf, type ServiceContract } from './define-service.js';

// Nest's own metadata keys.
const CONTROLLER = '__controller__';
const PARAMETERS = '__routeArguments__';
const PARAMETER_TYPES = 'design:paramtypes';
const PAYLOAD_PREFIX = '3:';

/** Spreading a peer's array without a bound would overflow the stack. */
const MAX_ARGUMENTS = 64;

type Method = (...args: unknown[]) => unknown;
type Prototype = Record<string, Method | undefined>;
type ParameterMetadata = Record<string, { index: number; data?: unknown }>;

/**
 * Makes a class the controller of a typed service. Each argument goes through pipes on its own,
 * and a bare `@Payload()` or `@Payload(pipe)` on a parameter means that argument. `@Ctx()` and the
 * like go on optional parameters after the last argument.
 */
export function WireService<Api>(contract: ServiceContract<Api>): (target: Type<Api>) => void {
  return (target) => {
    if (!Reflect.hasOwnMetadata(CONTROLLER, target)) Controller()(target);
    const prototype = target.prototype as Prototype;
    for (const name of Object.keys(contract.methods)) {
      const method = prototype[name];
      if (typeof method !== 'function') {
        throw new TypeError(
          `@WireService: ${target.name} has no method "${name}". It cannot be an arrow function.`,
        );
      }
      const isDecorated =
        Reflect.hasMetadata(PARAMETER_TYPES, prototype, name) ||
        Reflect.getMetadataKeys(method).length > 0 ||
        Reflect.hasMetadata(PARAMETERS, target, name);
      const handlerName = isDecorated
        ? bindArguments(target, name, method)
        : addSpreader(prototype, name, method);
      const descriptor = { value: prototype[handlerName]! };
      MessagePattern(patternOf(contract, name))(prototype, handlerName, descriptor);
      markHandler(descriptor.value, 'nestwire:arguments');
    }
  };
}

/** Points each parameter that no other decorator fills at its place in the payload. */
function bindArguments(target: Type, name: string, method: Method): string {
  const prototype = target.prototype as Prototype;
  const types = Reflect.getMetadata(PARAMETER_TYPES, prototype, name) as unknown[] | undefined;
  const declared = Object.entries(
    (Reflect.getMetadata(PARAMETERS, target, name) ?? {}) as ParameterMetadata,
  );
  const bound = declared.map(([key, parameter]) => {
    const isBarePayload = key.startsWith(PAYLOAD_PREFIX) && parameter.data === undefined;
    return [
      key,
      isBarePayload ? { ...parameter, data: String(parameter.index) } : parameter,
    ] as const;
  });
  Reflect.defineMetadata(PARAMETERS, Object.fromEntries(bound), target, name);
  for (let index = 0; index < (types?.length ?? method.length); index++) {
    if (!declared.some(([, parameter]) => parameter.index === index))
      Payload(String(index))(prototype, name, index);
  }
  return name;
}

/**
 * TypeScript records nothing about an undecorated method, and `length` stops at the first default
 * value. So it is called through a handler that also takes the whole payload, for the rest.
 */
function addSpreader(prototype: Prototype, name: string, method: Method): string {
  const handlerName = `${name} (remote)`;
  const counted = method.length;
  function spread(this: Prototype, ...args: unknown[]): unknown {
    const all = args.pop() as unknown[];
    return this[name]!(...args, ...all.slice(counted, MAX_ARGUMENTS));
  }
  Object.defineProperty(spread, 'name', { value: name });
  Object.defineProperty(prototype, handlerName, {
    value: spread,
    configurable: true,
    writable: true,
  });
  for (let index = 0; index < counted; index++)
    Payload(String(index))(prototype, handlerName, index);
  Payload()(prototype, handlerName, counted);
  return handlerName;
}
