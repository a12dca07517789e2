import type { Type } from '@nestjs/common';
import { ApplicationConfig, MetadataScanner, type ModulesContainer } from '@nestjs/core';
import { NestKey, type NestModule } from '../../transport/index.js';

const { HttpMethod, MessageHandler, SocketHandler, Resolver, FieldResolver, Gateway } = NestKey;
const HANDLERS = [
  HttpMethod,
  MessageHandler,
  SocketHandler,
  Resolver,
  FieldResolver,
  NestKey.ReferenceResolver,
];
export const ROOT_TYPES: ReadonlySet<unknown> = new Set(['Query', 'Mutation', 'Subscription']);
/** Where `@UseGuards`, `@UsePipes`, `@UseInterceptors` and `@UseFilters` keep what they are given. */
const ENHANCERS = [NestKey.Guards, NestKey.Pipes, NestKey.Interceptors, NestKey.Filters];

/** A controller or a provider of the application. */
export interface AppClass {
  readonly type: Type;
  readonly module: NestModule;
  /** Read it only once the application has been created. */
  readonly instance: object | undefined;
}

/** Anything that Nest holds for the application, however it was made. */
export interface AppObject {
  /** Its class's name, or its token if it has no class. */
  readonly name: string;
  readonly type: Type | undefined;
  /** A request-scoped one may have none. */
  readonly instance: object | undefined;
  readonly isController: boolean;
}

export interface Handler {
  readonly name: string;
  readonly method: object;
}

export function classesOf(modules: ModulesContainer): AppClass[] {
  return [...modules.values()].flatMap((module) =>
    [...module.controllers.values(), ...module.providers.values()].flatMap(
      ({ metatype: type, instance }) =>
        typeof type === 'function' && type.prototype
          ? [{ type: type as Type, module, instance: instance as object }]
          : [],
    ),
  );
}

/**
 * The controllers, the providers of every kind, and the guards, pipes, interceptors and filters. Call
 * it only once the application has been created. An object may be listed more than once.
 */
export function objectsOf(modules: ModulesContainer): AppObject[] {
  const held = [...modules.values()].flatMap(({ controllers, providers, injectables }) =>
    [controllers, providers, injectables].flatMap((wrappers) =>
      [...wrappers.values()].flatMap(({ instance, metatype, inject, token, name }) => {
        // What a request-scoped factory makes is not known yet, but its token may be the class.
        const declared = inject ? token : metatype;
        const isController = wrappers === controllers;
        return ifReadable(() => toAppObject(instance ?? declared, String(name), isController));
      }),
    ),
  );
  const enhancers = enhancersOf(modules).flatMap((each) =>
    ifReadable(() => toAppObject(each, 'An enhancer', false)),
  );
  return [...held, ...enhancers];
}

/**
 * Gives nothing if `read` throws. A provider may be a Proxy that throws at any look, as one of
 * nestjs-cls does outside a request, and a search for warnings must not keep that app from starting.
 */
export function ifReadable<Item>(read: () => Item[]): Item[] {
  try {
    return read();
  } catch {
    return [];
  }
}

/** Nest's own provider of this class. */
export function coreProviderOf<Instance>(
  modules: ModulesContainer,
  type: Type<Instance>,
): Instance | undefined {
  const host = [...modules.values()].find(({ providers }) => providers.has(type));
  return host?.providers.get(type)!.instance as Instance | undefined;
}

/** An enhancer that is given as an instance, as in `@UseGuards(new Throttle())`, is in no module. */
function enhancersOf(modules: ModulesContainer): unknown[] {
  const named = classesOf(modules)
    .flatMap(({ type }) => [type, ...handlersOf(type).map(({ method }) => method)])
    .flatMap((target) => ENHANCERS.flatMap((key) => Reflect.getMetadata(key, target) ?? []));
  const app = coreProviderOf(modules, ApplicationConfig);
  const global = [
    app?.getGlobalGuards(),
    app?.getGlobalPipes(),
    app?.getGlobalInterceptors(),
    app?.getGlobalFilters(),
  ];
  return [...new Set<unknown>([...named, ...global.flat()])];
}

function toAppObject(value: unknown, token: string, isController: boolean): AppObject[] {
  if (typeof value === 'function' && value.prototype)
    return [{ name: value.name, type: value as Type, instance: undefined, isController }];
  if (typeof value !== 'object' || value === null) return [];
  // Asked of the prototype, since a Proxy, such as a mock, may answer anything for `constructor`.
  const maker: unknown = (Object.getPrototypeOf(value) as object | null)?.constructor;
  const hasClass = typeof maker === 'function' && maker.prototype && maker.name !== 'Object';
  const type = hasClass ? (maker as Type) : undefined;
  return [{ name: type?.name || token, type, instance: value, isController }];
}

/**
 * The methods that Nest binds: routes and message handlers on a controller, socket handlers on a
 * gateway, and resolvers on any provider. A `@Get()` on a service is never served.
 */
export function servedHandlersOf({ type, isController }: AppObject): Handler[] {
  if (!type) return [];
  const having = (...keys: string[]): Handler[] =>
    methodsOf(type).filter(({ method }) => keys.some((key) => Reflect.hasMetadata(key, method)));
  if (isController) return having(HttpMethod, MessageHandler);
  // In a class with `@Resolver('Query')`, each method is a query, with no decorator of its own.
  if (ROOT_TYPES.has(Reflect.getMetadata(Resolver, type))) return methodsOf(type);
  const sockets = isGateway(type) ? having(SocketHandler) : [];
  return [...sockets, ...having(Resolver, FieldResolver, NestKey.ReferenceResolver)];
}

export function isHandler(method: object): boolean {
  return HANDLERS.some((key) => Reflect.hasMetadata(key, method));
}

/** A class's routes, message handlers, socket handlers and resolvers, with those that it inherits. */
export function handlersOf(type: Type): Handler[] {
  return methodsOf(type).filter(({ method }) => isHandler(method));
}

function methodsOf({ prototype }: Type): Handler[] {
  return new MetadataScanner()
    .getAllMethodNames(prototype as object)
    .map((name) => ({ name, method: (prototype as Record<string, object>)[name] }));
}

export function isGateway(type: Type): boolean {
  return Reflect.hasMetadata(Gateway, type);
}

function hasResolvers(type: Type): boolean {
  return handlersOf(type).some(({ method }) => Reflect.hasMetadata(Resolver, method));
}

/**
 * Whether a class is a gateway, or a GraphQL resolver, whose operations may also come over a
 * socket.
 */
export function servesSockets({ type }: AppClass): boolean {
  return isGateway(type) || hasResolvers(type);
}

/**
 * Whether Nest may run a class's handlers without the global guards. A hybrid app skips them on
 * message handlers unless it sets `inheritAppConfig`, and Nest 11 skips them on gateways.
 */
export function escapesGlobalGuards({ type }: AppClass): boolean {
  return (
    isGateway(type) ||
    handlersOf(type).some(({ method }) => Reflect.hasMetadata(MessageHandler, method))
  );
}
