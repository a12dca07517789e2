import type { ExecutionContext, Type } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host.js';
import { type Around, patch } from './patch.js';

/** The keys under which Nest's decorators keep their metadata. Its packages do not export them. */
export const NestKey = {
  Controller: '__controller__',
  Guards: '__guards__',
  Pipes: '__pipes__',
  Interceptors: '__interceptors__',
  Filters: '__exceptionFilters__',
  Parameters: '__routeArguments__',
  HttpMethod: 'method',
  MessageHandler: 'microservices:handler_type',
  Transport: 'microservices:transport',
  PatternExtras: 'microservices:pattern_extras',
  Gateway: 'websockets:is_gateway',
  SocketHandler: 'websockets:message_mapping',
  Resolver: 'graphql:resolver_type',
  FieldResolver: 'graphql:resolve_property',
  ReferenceResolver: 'graphql:resolve_reference',
  GraphqlPlugin: 'graphql:plugin',
  GraphqlScalar: 'graphql:scalar_name',
} as const;

/** Nest keys a parameter's metadata by `kind:index`, and the kind of `@Payload()` is 3. */
export const PAYLOAD_PREFIX = '3:';

/** The same for `@Ctx()`. */
export const CONTEXT_PREFIX = '6:';

/** What a method's parameter decorators have recorded. `data` is the `'id'` of `@Payload('id')`. */
export type DecoratedParameters = Record<string, { index: number; data?: unknown }>;

export type NestModule = NonNullable<ReturnType<ModulesContainer['get']>>;

/** The modules of an app that declare a provider. */
export function modulesWith(modules: ModulesContainer | undefined, token: symbol): NestModule[] {
  return [...(modules?.values() ?? [])].filter(({ providers }) => providers.has(token));
}

/** An app's provider, in whichever module. Undefined if it has none. */
export function providerIn<T>(modules: ModulesContainer | undefined, token: symbol): T | undefined {
  const instance: unknown = modulesWith(modules, token).at(0)?.providers.get(token)?.instance;
  return (instance ?? undefined) as T | undefined;
}

export function guardsOf(target: object): object[] {
  return (Reflect.getMetadata(NestKey.Guards, target) as object[] | undefined) ?? [];
}

/** What Nest would give a guard for a call of this method. */
export function executionOf(
  kind: 'graphql' | 'rpc',
  args: unknown[],
  type: Type,
  method: CallableFunction,
): ExecutionContext {
  const execution = new ExecutionContextHost(args, type, method);
  execution.setType(kind);
  return execution;
}

/** Does what `@UseGuards` would, for a class of an application that Nest has already scanned. */
export function prependGuard(type: Type, module: NestModule, guard: object): void {
  const [provide, guards] = [guard.constructor, guardsOf(type)];
  if (!guards.includes(provide)) Reflect.defineMetadata(NestKey.Guards, [provide, ...guards], type);
  if (!module.injectables.has(provide)) module.addInjectable({ provide, useValue: guard }, 'guard');
}

/** The prototypes that define a method, from the class's own or inherited one to those that it overrides. */
export function definersOf(prototype: object | null, name: string): object[] {
  if (!prototype) return [];
  const inherited = definersOf(Object.getPrototypeOf(prototype) as object | null, name);
  const method: unknown = Object.getOwnPropertyDescriptor(prototype, name)?.value;
  return typeof method === 'function' ? [prototype, ...inherited] : inherited;
}

const methodsWithStandIns = new WeakSet<object>();

/** Whether Nest is given another function in this method's place, as it is for a typed service. */
export function hasStandIn(method: object): boolean {
  return methodsWithStandIns.has(method);
}

/** Gives a function that stands in for a method its name, its length and what decorators put on it. */
export function copyMetadata(method: CallableFunction, standIn: object): void {
  methodsWithStandIns.add(method);
  for (const key of Reflect.getOwnMetadataKeys(method) as unknown[]) {
    Reflect.defineMetadata(key, Reflect.getOwnMetadata(key, method), standIn);
  }
  Object.defineProperties(standIn, {
    name: { value: method.name },
    length: { value: method.length },
  });
}

/** Runs `first` ahead of a gateway's `handleConnection` or `afterInit`. A class that lacks the hook gets one. */
export function prependHook(
  type: Type,
  name: string,
  first: (self: object, ...args: unknown[]) => void,
): void {
  const prototype = type.prototype as Partial<Record<string, CallableFunction>>;
  const own = prototype[name];
  const runBoth: Around<unknown[], unknown> = (self, args, hook) => {
    first(self, ...args);
    return own ? hook.apply(self, args) : undefined;
  };
  patch('gatewayHooks', prototype, runBoth, [name]);
  if (own) copyMetadata(own, prototype[name]!);
}
