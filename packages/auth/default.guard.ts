import {
  type CanActivate,
  type ExecutionContext,
  Inject,
  Injectable,
  Optional,
  type Type,
} from '@nestjs/common';
import { MetadataScanner, type ModulesContainer } from '@nestjs/core';
import { Authenticator } from './authenticator.js';
import { JwtGuard } from './jwt.guard.js';

// Nest's own metadata keys.
const GUARDS = '__guards__';
const HANDLER_TYPE = 'microservices:handler_type';

/** `JwtGuard`, in an application that has `WireAuthModule` with `global` on; elsewhere, nothing. */
@Injectable()
export class DefaultGuard implements CanActivate {
  private readonly guard: JwtGuard | undefined;

  constructor(@Optional() @Inject(Authenticator) authenticator?: Authenticator) {
    this.guard = authenticator?.config.global ? new JwtGuard(authenticator) : undefined;
  }

  canActivate(execution: ExecutionContext): boolean | Promise<boolean> {
    return this.guard?.canActivate(execution) ?? true;
  }
}

/**
 * A hybrid app skips global guards on message handlers unless it sets `inheritAppConfig`. So the
 * guard is also put on each controller that has one, as `@UseGuards` would put it. The class then
 * names the guard in every app of the process, and each app resolves it to its own.
 */
export function guardMessageHandlers(modules: ModulesContainer, guard: DefaultGuard): void {
  for (const module of modules.values()) {
    for (const { metatype } of module.controllers.values()) {
      if (!metatype || !hasMessageHandler(metatype as Type)) continue;
      const guards = (Reflect.getMetadata(GUARDS, metatype) as unknown[] | undefined) ?? [];
      if (!guards.includes(DefaultGuard))
        Reflect.defineMetadata(GUARDS, [DefaultGuard, ...guards], metatype);
      if (!module.injectables.has(DefaultGuard)) {
        module.addInjectable({ provide: DefaultGuard, useValue: guard }, 'guard');
      }
    }
  }
}

function hasMessageHandler(controller: Type): boolean {
  const prototype = controller.prototype as Record<string, object>;
  return new MetadataScanner()
    .getAllMethodNames(prototype)
    .some((name) => Reflect.hasMetadata(HANDLER_TYPE, prototype[name]));
}
