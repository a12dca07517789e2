import type { Type } from '@nestjs/common';
import {
  type ApplicationConfig,
  MetadataScanner,
  type ModulesContainer,
  SerializedGraph,
} from '@nestjs/core';
import { definersOf, guardsOf, NestKey, onForeignBinding } from '../../transport/index.js';
import type { ResolverGuard } from '../graphql/resolver-guard.js';
import { accessOf, isRequirement, rulesOf } from './access-rules.js';
import {
  classesOf,
  coreProviderOf,
  escapesGlobalGuards,
  type Handler,
  handlersOf,
  isGateway,
} from './app-classes.js';
import { DefaultGuard, GlobalGuard, NOT_CONFIGURED } from './default.guard.js';
import { findIgnoredRequirements, findLostRequirements } from './ignored-requirements.js';
import { isJwtGuard } from './jwt.guard.js';

const GATEWAY_HOOKS = ['afterInit', 'handleConnection', 'handleDisconnect'];
const MAX_NAMED_HANDLERS = 5;

/** By app: the guards of each `WireAuthModule` that has come to `requireResolversSeen`. */
const resolverReports = new WeakMap<object, (readonly ResolverGuard[])[]>();

/** Throws unless Nest has put the guard in front of every handler. */
export function requireGuardInPlace(
  guard: GlobalGuard,
  modules: ModulesContainer,
  app: ApplicationConfig,
): void {
  if (!guard.authenticator) throw new Error(NOT_CONFIGURED);
  if (!guard.authenticator.config.global) return;
  const missed = classesOf(modules)
    .filter(escapesGlobalGuards)
    .find(({ type, module }) => {
      const instance = module.injectables.get(DefaultGuard)?.instance as DefaultGuard | undefined;
      return !guardsOf(type).includes(DefaultGuard) || !instance?.guard;
    });
  if (app.getGlobalGuards().some((each) => guard.is(each)) && !missed) return;
  throw new Error(
    `WireAuthModule: Nest has not installed its guard${missed ? ` on ${missed.type.name}` : ''}, so handlers would be open. Check that nothing replaces the guard, and that this version of Nest is supported.`,
  );
}

/**
 * Throws if Nest has bound resolvers, and none of them was shown to a `ResolverGuard`, since a field
 * with `@RequireRoles` would be open. That happens when another library replaces the patched
 * `createContextCallback`, or the `instrument` option hides its owner behind a proxy.
 */
export function requireResolversSeen(
  guards: readonly ResolverGuard[],
  modules: ModulesContainer,
): void {
  if (guards.length === 0) return;
  // An app may import `WireAuthModule` twice, and only one of the two is shown the resolvers. They
  // come here in any order, so the last one decides.
  const reports = [...(resolverReports.get(modules) ?? []), guards];
  resolverReports.set(modules, reports);
  const imports = [...modules.values()].filter(({ providers }) => providers.has(GlobalGuard));
  if (reports.length < imports.length) return;
  if (reports.flat().some((each) => each.hasSeenResolvers)) return;
  const missed = findBoundResolver(modules);
  if (!missed) return;
  throw new Error(
    `WireAuthModule: Nest has not installed its guard on ${missed}, so fields would be open. If another library replaces ResolversExplorerService.createContextCallback of @nestjs/graphql, set that library up before the app is created, or have it call the function that it replaces. If the app has the "instrument" option, have that leave the ResolversExplorerService as it is.`,
  );
}

/**
 * The name of a provider whose methods Nest has made resolvers of, from the graph that Nest keeps for
 * its devtools. Decorators cannot tell: `include` leaves a `@Resolver()` class out of the schema, and a
 * federation gateway serves none.
 */
function findBoundResolver(modules: ModulesContainer): string | undefined {
  const entrypoints = coreProviderOf(modules, SerializedGraph)?.toJSON().entrypoints ?? {};
  const bound = Object.values(entrypoints)
    .flat()
    .find(({ type }) => type === 'graphql-entrypoint');
  // It is the provider's token, whatever its type says, and so may be a symbol.
  const name: unknown = bound?.className;
  return bound && String(name);
}

/** A warning for each handler, or other method, that is more open than its decorators suggest, with the remedy. */
export function findOpenHandlers(modules: ModulesContainer): string[] {
  const types = [...new Set(classesOf(modules).map(({ type }) => type))];
  const open = types.flatMap((type) =>
    handlersOf(type).flatMap((handler) => {
      const problem = findIgnoredGuard(type, handler) ?? findDroppedRule(type, handler);
      return problem ? [`${type.name}.${(handler.method as () => void).name} ${problem}`] : [];
    }),
  );
  return [...open, ...types.flatMap(findLostRequirements), ...findIgnoredRequirements(modules)];
}

function findIgnoredGuard(type: Type, { method }: Handler): string | undefined {
  if (
    !accessOf(type, method).isPublic ||
    rulesOf(method).length > 0 ||
    !guardsOf(method).some(isJwtGuard)
  )
    return undefined;
  return 'has @UseGuards(JwtGuard), but its class is @Public(), so it needs no token. Move @Public() from the class to the methods that are open.';
}

function findDroppedRule(type: Type, { method }: Handler): string | undefined {
  const own = rulesOf(method).map(({ kind }) => kind);
  if (
    own.includes('public') ||
    own.includes('optional') ||
    (own.length === 0 && guardsOf(method).some(isJwtGuard))
  )
    return undefined;
  // A typed service's handler is kept under its pattern, such as "orders.place". The function's own
  // name is that of the real method, which is the one that a base class may define.
  const { name } = method as () => void;
  const [, base] = definersOf(type.prototype as object, name);
  const dropped =
    base &&
    rulesOf(Reflect.get(base, name) as object).find(
      (rule) => isRequirement(rule) && !own.includes(rule.kind),
    );
  if (!dropped) return undefined;
  const decorator = dropped.kind === 'roles' ? '@RequireRoles' : '@RequirePermissions';
  return `overrides a method that has ${decorator}, which does not apply to it. Repeat the decorator, or if any signed-in user may call it, add @UseGuards(JwtGuard).`;
}

/**
 * Throws if a token is asked for where Nest runs no guard, as by `@RequireRoles` on a gateway's
 * `handleConnection`, on middleware or on a GraphQL scalar. The code would look protected, and be
 * open.
 */
export function refuseUnguardable(modules: ModulesContainer): void {
  const middleware = [...modules.values()].flatMap(({ middlewares }) =>
    [...middlewares.values()].map(({ metatype }) => metatype as Type),
  );
  for (const type of [...classesOf(modules).map((each) => each.type), ...middleware]) {
    const prototype = type.prototype as Record<string, object>;
    const hasNoHandlers =
      middleware.includes(type) ||
      Reflect.hasMetadata(NestKey.GraphqlPlugin, type) ||
      Reflect.hasMetadata(NestKey.GraphqlScalar, type);
    const isNeverGuarded = (name: string): boolean =>
      hasNoHandlers ||
      name === '__resolveType' ||
      (isGateway(type) && GATEWAY_HOOKS.includes(name));
    const name = new MetadataScanner()
      .getAllMethodNames(prototype)
      .filter(isNeverGuarded)
      .find((each) =>
        [prototype[each], ...(hasNoHandlers ? [type] : [])].flatMap(guardsOf).some(isJwtGuard),
      );
    if (name)
      throw new Error(
        `WireAuthModule: ${type.name}.${name} asks for a token, but Nest runs no guard there, so it would be open. Remove the decorator, and check the token in the method with TokenService.verify().`,
      );
  }
}

/**
 * A message from another transport, such as Kafka, has no place for a token, so a guarded handler
 * refuses every one. This names those handlers when Nest binds them to such a transport.
 */
export function warnOfOtherTransports(
  modules: ModulesContainer,
  guard: GlobalGuard,
  warn: (line: string) => void,
): void {
  for (const controller of [...modules.values()].flatMap((each) => [
    ...each.controllers.values(),
  ])) {
    const type = controller.metatype as Type;
    onForeignBinding(controller, (transport) => {
      const shut = handlersOf(type).filter(({ method }) => {
        const wanted: unknown = Reflect.getMetadata(NestKey.Transport, method);
        return (
          Reflect.hasMetadata(NestKey.MessageHandler, method) &&
          (wanted === undefined || (transport.transportId ?? wanted) === wanted) &&
          guard.authenticator &&
          guard.covers(type, method) &&
          !accessOf(type, method).isOptional
        );
      });
      if (shut.length === 0) return;
      const names = shut.slice(0, MAX_NAMED_HANDLERS).map(({ name }) => `${type.name}.${name}`);
      warn(
        `${names.join(', ')}${shut.length > names.length ? ' and more' : ''} will answer 403 to every message from ${transport.constructor.name}, because that transport has no place for a token. Mark such a handler @Public() and give it a guard of your own, or serve it with WireServer alone.`,
      );
    });
  }
}
