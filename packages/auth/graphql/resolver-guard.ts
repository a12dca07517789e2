import { ForbiddenException, type Type } from '@nestjs/common';
import {
  type GraphqlModule,
  type Resolver,
  executionOf,
  type ResolverMethod,
} from '../../transport/index.js';
import { firstValueFrom, isObservable } from 'rxjs';
import { ROOT_TYPES } from '../guard/app-classes.js';
import type { GlobalGuard } from '../guard/default.guard.js';
import { namesJwtGuard } from '../guard/jwt.guard.js';

const REFERENCE = '__resolveReference';

/** Stands for a resolver that is not a method, and so has no decorators. */
class PlainResolver {
  resolve(this: void): void {}
}
const PLAIN = { type: PlainResolver, method: PlainResolver.prototype.resolve };

/**
 * Guards those resolvers of one `GraphQLModule` on which Nest runs no guard. By default Nest guards
 * only the methods that are queries, mutations or subscriptions. That leaves out `@ResolveField()`
 * and `@ResolveReference()` methods, and plain functions in the option `resolvers`.
 *
 * An operation must be admitted where it enters: at a root field, or at a federation entity. Below
 * that, a field is checked only if it asks to be. So in `{ item { name cost } }`, `item` needs a
 * token unless it is public, `cost` is checked if it has `@RequireRoles`, and `name` is not checked
 * again.
 */
export class ResolverGuard {
  /** By `Type.field`. */
  private readonly methods = new Map<string, ResolverMethod>();

  constructor(
    readonly module: GraphqlModule,
    readonly guard: GlobalGuard,
  ) {
    module.wrapResolvers((resolver, source) => this.guardMethod(resolver, source));
  }

  get hasSeenResolvers(): boolean {
    return this.methods.size > 0;
  }

  /** Guards a field of the schema's query, mutation or subscription type, unless Nest does. */
  guardRootField(resolver: Resolver, typeName: string, fieldName: string): Resolver {
    // `_service` gives only the schema, which a federation gateway asks for with no user.
    if (fieldName === '_service') return resolver;
    const source = this.methodOf(typeName, fieldName);
    if (source && this.isGuardedByNest(source)) return resolver;
    const guarded = this.guarded(resolver, source ?? PLAIN);
    if (fieldName !== '_entities') return guarded;
    // A type's `@ResolveReference()` method has its own check. For a type that has none, the server
    // goes straight on to the fields, so `_entities` itself must ask for a token.
    return (...args) => {
      const { representations } = args[1] as { representations: { __typename?: unknown }[] };
      const isCovered = representations.every((each) =>
        this.methodOf(String(each.__typename), REFERENCE),
      );
      return (isCovered ? resolver : guarded)(...args);
    };
  }

  /** A warning, if this is a subgraph whose entities the application's own global guards would miss. */
  findSkippedGuards(queryFields: object, names: readonly string[]): string | undefined {
    if (!('_entities' in queryFields) || names.length === 0 || this.guardsFields) return undefined;
    return `The app's own global guards (${names.join(', ')}) do not run for a subgraph's _entities, where only the token and its requirements are checked. Give GraphQLModule fieldResolverEnhancers: ['guards'].`;
  }

  private get guardsFields(): boolean {
    return this.module.options.fieldResolverEnhancers?.includes('guards') === true;
  }

  private guardMethod(resolver: Resolver, source: ResolverMethod): Resolver {
    const { type, method, typeName, fieldName } = source;
    this.methods.set(`${typeName}.${fieldName}`, source);
    if (this.isGuardedByNest(source) || fieldName === '__resolveType') return resolver;
    return fieldName === REFERENCE || namesJwtGuard(type, method)
      ? this.guarded(resolver, source)
      : resolver;
  }

  private guarded(
    resolver: Resolver,
    { type, method }: { type: Type; method: Resolver },
  ): Resolver {
    return (...args) => {
      const proceed = (isAdmitted: boolean): unknown => {
        if (!isAdmitted) throw new ForbiddenException();
        return resolver(...args);
      };
      const verdict = this.guard.check(executionOf('graphql', args, type, method));
      if (typeof verdict === 'boolean') return proceed(verdict);
      return (isObservable(verdict) ? firstValueFrom(verdict) : Promise.resolve(verdict)).then(
        proceed,
      );
    };
  }

  private isGuardedByNest({ typeName }: ResolverMethod): boolean {
    return ROOT_TYPES.has(typeName) || this.guardsFields;
  }

  /** Undefined if no method resolves the field, or the module's options put a function in its place. */
  private methodOf(typeName: string, fieldName: string): ResolverMethod | undefined {
    const { resolvers, loaders } = this.module.options;
    const isReplaced = [resolvers, loaders].flat().some((map) => map?.[typeName]?.[fieldName]);
    return isReplaced ? undefined : this.methods.get(`${typeName}.${fieldName}`);
  }
}
