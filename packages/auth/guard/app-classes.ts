import type { Type } from '@nestjs/common';
import { MetadataScanner, type ModulesContainer } from '@nestjs/core';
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

/** A controller or a provider of the application. */
export interface AppClass {
  readonly type: Type;
  readonly module: NestModule;
  /** Read it only once the application has been created. */
  readonly instance: object | undefined;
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

/** A class's routes, message handlers, socket handlers and resolvers, with those that it inherits. */
export function handlersOf({ prototype }: Type): Handler[] {
  return new MetadataScanner()
    .getAllMethodNames(prototype as object)
    .map((name) => ({ name, method: (prototype as Record<string, object>)[name] }))
    .filter(({ method }) => HANDLERS.some((key) => Reflect.hasMetadata(key, method)));
}

export function isGateway(type: Type): boolean {
  return Reflect.hasMetadata(Gateway, type);
}

export function hasResolvers(type: Type): boolean {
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
