import {
  type CanActivate,
  type ExecutionContext,
  Inject,
  Injectable,
  Optional,
  UseGuards,
} from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import { prependGuard, WITH_LATER_GUARDS } from '../../transport/index.js';
import { Credential } from '../contexts/credential.js';
import { guardedRequestOf } from '../contexts/request-kinds.js';
import { accessOf } from './access-rules.js';
import { classesOf, escapesGlobalGuards } from './app-classes.js';
import type { Authenticator } from './authenticator.js';
import { JwtGuard, namesJwtGuard } from './jwt.guard.js';
import { refuseAfter } from './late-refusal.js';

export const NOT_CONFIGURED =
  'WireAuthModule: its options were never made, so no token can be checked. The factory of forRootAsync must not inject anything that is request-scoped, or that depends on such a thing. Inject ModuleRef instead, and resolve the service where it is used.';

type Decision = ReturnType<CanActivate['canActivate']>;

/**
 * An application's global guard. It runs in two steps, around the app's own global guards:
 * `first` sets the user, and `canActivate` refuses. So for a request with a bad token, `first` sets
 * no user, the app's throttler counts the request, and only then is it answered with 401.
 *
 * It injects nothing, because Nest may silently leave out a global guard that depends on something
 * request-scoped. `configure` gives it the authenticator, and until then it denies every request.
 */
@Injectable()
export class GlobalGuard implements CanActivate {
  authenticator: Authenticator | undefined;
  private guard: JwtGuard | undefined;
  private readonly id = Symbol('global guard');

  /**
   * Goes ahead of the application's own global guards, and sets the user for them. Refusing is left to
   * `canActivate`, so that a throttler counts every request, and a guard can still supply the token.
   */
  readonly first: CanActivate = {
    canActivate: (execution) => {
      const { authenticator } = this;
      if (!authenticator) return true;
      if (!this.covers(execution.getClass(), execution.getHandler())) return true;
      if (authenticator.standIn) return this.guard!.canActivate(execution);
      const request = guardedRequestOf(execution);
      const verdict = request && Credential.of(request, authenticator).identify();
      return verdict instanceof Promise ? verdict.then(() => true) : true;
    },
  };

  configure(authenticator: Authenticator): void {
    this.authenticator = authenticator;
    this.guard = new JwtGuard(authenticator);
  }

  /**
   * Whether `other` is this guard. With Nest's `instrument` option, each provider that hands the guard
   * on wraps it in one more proxy, so `===` cannot tell.
   */
  is(other: object): boolean {
    return other instanceof GlobalGuard && other.id === this.id;
  }

  canActivate(execution: ExecutionContext): Decision {
    if (!this.authenticator) throw new Error(NOT_CONFIGURED);
    return this.authenticator.config.global ? this.guard!.canActivate(execution) : true;
  }

  [WITH_LATER_GUARDS](later: CanActivate[]): CanActivate[] {
    return refuseAfter(this, later);
  }

  /** Does the whole check, for a resolver on which Nest runs no guard. */
  check(execution: ExecutionContext): Decision {
    const isCovered = this.covers(execution.getClass(), execution.getHandler());
    return !isCovered || this.guard!.canActivate(execution);
  }

  /** Whether a handler's callers have their tokens checked. */
  covers(type: object, method: object): boolean {
    if (accessOf(type, method).isPublic) return false;
    return this.authenticator!.config.global || namesJwtGuard(type, method);
  }
}

/**
 * `overrideGuard(JwtGuard)` replaces the guard only in modules where some class names it in
 * `@UseGuards`, so this class names it in `WireAuthModule`. Nothing may inject this class. On older
 * releases of Nest a provider waits for its guards, and the cycle would hang the app's start.
 */
@Injectable()
@UseGuards(JwtGuard)
export class OverrideTarget {}

/**
 * Runs the `GlobalGuard` on a class that Nest's global guards can miss. If a second app in the
 * process uses that class and has no `WireAuthModule`, there is no guard to inject, and it lets
 * every call in.
 */
@Injectable()
export class DefaultGuard implements CanActivate {
  constructor(@Optional() @Inject(GlobalGuard) readonly guard?: GlobalGuard) {}

  canActivate(execution: ExecutionContext): Decision {
    return this.guard?.canActivate(execution) ?? true;
  }
}

/**
 * Puts the guard on each class that Nest's global guards can miss, as `@UseGuards` would. The class
 * then names the guard in every app of the process, and each app resolves it to its own.
 */
export function guardMessageHandlers(modules: ModulesContainer, guard: GlobalGuard): void {
  for (const { type, module } of classesOf(modules).filter(escapesGlobalGuards)) {
    prependGuard(type, module, new DefaultGuard(guard));
  }
}
