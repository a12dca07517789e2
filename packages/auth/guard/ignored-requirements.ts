import type { Type } from '@nestjs/common';
import { MetadataScanner, type ModulesContainer } from '@nestjs/core';
import { definersOf } from '../../transport/index.js';
import { isRequirement, lostRequirementsOf, type Requirement, rulesOf } from './access-rules.js';
import {
  type AppObject,
  handlersOf,
  ifReadable,
  isHandler,
  objectsOf,
  servedHandlersOf,
} from './app-classes.js';

const MAX_NAMED_METHODS = 5;
const REMEDY =
  'Nest runs guards only for the calls that it routes to a handler, so a call from your own code is not checked. Move the decorator to the routes, message handlers or resolvers that lead here, or check the user in the code.';

/**
 * A warning for each `@RequireRoles` or `@RequirePermissions` that no guard will read, as on a
 * service's method. Such code looks protected, and is open.
 */
export function findIgnoredRequirements(modules: ModulesContainer): string[] {
  const objects = objectsOf(modules);
  const serving = objects
    .map((each) => ({ type: each.type, handlers: ifReadable(() => servedHandlersOf(each)) }))
    .filter(({ handlers }) => handlers.length > 0);
  // A typed service's handler is a function of its own, which shares the rules of the real method.
  const enforced = new Set(
    serving.flatMap(({ handlers }) => handlers).flatMap(({ method }) => requirementsOf(method)),
  );
  const servingTypes = new Set(serving.flatMap(({ type }) => chainOf(type)));

  const findings = objects.flatMap((each) =>
    ifReadable(() => [
      ...findOnMethods(each, enforced),
      ...findOnProperties(each),
      ...(each.type && !servingTypes.has(each.type) ? findOnClass(each.name, each.type) : []),
    ]),
  );
  return [...new Set(findings)].map((finding) => `${finding} ${REMEDY}`);
}

/**
 * A warning for each requirement that a decorator above it has dropped. One that times or retries a method
 * puts a function of its own in the method's place, and may not copy the metadata to it.
 */
export function findLostRequirements(type: Type): string[] {
  const prototype = type.prototype as object;
  const handlers = handlersOf(type).map(({ method }) => method as () => void);
  return new MetadataScanner().getAllMethodNames(prototype).flatMap((name) => {
    const [definer] = definersOf(prototype, name);
    const dropped = definer ? lostRequirementsOf(definer, name) : [];
    // A typed service's handler has taken the method's name and rules, and keeps them if a spy replaces it later.
    const kept = handlers.filter((handler) => handler.name === name).flatMap(requirementsOf);
    const lost = dropped.filter((rule) => !kept.includes(rule));
    if (lost.length === 0) return [];
    return `${type.name}.${name} has ${decoratorsOf(lost)}, which is not checked, because another decorator has replaced the method without copying its metadata. Put the requirement above that decorator.`;
  });
}

function findOnMethods(object: AppObject, enforced: ReadonlySet<Requirement>): string[] {
  const { name, type, instance } = object;
  const handlerNames = servedHandlersOf(object).flatMap((handler) => [
    handler.name,
    (handler.method as () => void).name,
  ]);
  const methods = [instance, ...chainOf(type?.prototype)].flatMap(functionsOf);
  const isOverridden = (key: string, method: object): boolean =>
    methods.find(([nearest]) => nearest === key)![1] !== method;
  const unserved = methods
    .filter(([key]) => !handlerNames.includes(key))
    // A base class's handler that has been overridden is out of use, or has a warning of its own.
    .filter(([key, method]) => !isHandler(method) || !isOverridden(key, method));
  const statics = chainOf(type).flatMap(functionsOf);
  return [...unserved, ...statics].flatMap(([key, method]) => {
    const ignored = requirementsOf(method).filter((rule) => !enforced.has(rule));
    if (ignored.length === 0) return [];
    return `${name}.${key} has ${decoratorsOf(ignored)}, but is not a route, a message handler or a resolver that Nest serves.`;
  });
}

/** A decorator on a property, such as an arrow function, leaves its rule on the prototype, with no name. */
function findOnProperties({ name, type, instance }: AppObject): string[] {
  const ignored = type ? requirementsOf(type.prototype as object) : [];
  if (ignored.length === 0) return [];
  const suspects = functionsOf(instance).map(([key]) => `${name}.${key}`);
  const hint = suspects.length > 0 ? ` (see ${listOf(suspects)})` : '';
  return [`${name} has ${decoratorsOf(ignored)} on a property${hint}, which is never a handler.`];
}

function findOnClass(name: string, type: Type): string[] {
  const ignored = requirementsOf(type);
  if (ignored.length === 0) return [];
  const methods = chainOf(type.prototype).flatMap(functionsOf);
  const open = [...new Set(methods.map(([key]) => `${name}.${key}`))];
  const effect = open.length > 0 ? `, so it does not guard ${listOf(open)}` : '';
  return [`${name} has ${decoratorsOf(ignored)}, but no handlers${effect}.`];
}

/** An object and its prototypes, without `Object.prototype`. */
function chainOf(object: object | undefined): object[] {
  const parent = object && (Object.getPrototypeOf(object) as object | null);
  return parent && object !== Function.prototype ? [object, ...chainOf(parent)] : [];
}

/**
 * An object's own methods, read so that no getter runs. A class that is kept in a property, such as
 * `constructor`, is not one.
 */
function functionsOf(object: object | undefined): [string, object][] {
  if (!object || Array.isArray(object) || ArrayBuffer.isView(object)) return [];
  return Reflect.ownKeys(object).flatMap((key) => {
    const value: unknown = Object.getOwnPropertyDescriptor(object, key)?.value;
    if (typeof value !== 'function' || key === 'constructor') return [];
    const isClass = Object.getOwnPropertyDescriptor(value, 'prototype')?.writable === false;
    return isClass ? [] : [[String(key), value] as [string, object]];
  });
}

function requirementsOf(target: object): Requirement[] {
  return rulesOf(target).filter(isRequirement);
}

function decoratorsOf(rules: readonly Requirement[]): string {
  const names = rules.map(({ kind }) =>
    kind === 'roles' ? '@RequireRoles' : '@RequirePermissions',
  );
  return [...new Set(names)].join(' and ');
}

function listOf(names: readonly string[]): string {
  const more = names.length > MAX_NAMED_METHODS ? ' and more' : '';
  return names.slice(0, MAX_NAMED_METHODS).join(', ') + more;
}
