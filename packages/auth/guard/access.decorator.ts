import { UseGuards } from '@nestjs/common';
import {
  addRule,
  isRequirement,
  noteRequirement,
  type Requirement,
  type Rule,
} from './access-rules.js';
import { JwtGuard } from './jwt.guard.js';

type AccessDecorator = ClassDecorator & MethodDecorator;

/**
 * Lets anyone in, with no token checked and no user set. On a method it lifts its class's
 * requirements.
 *
 * @example
 * ```ts
 * @Get('catalog')
 * @Public()
 * catalog() {
 *   return ['kettle', 'mug'];
 * }
 * ```
 */
export function Public(): AccessDecorator {
  return (target: object, _name?: string | symbol, descriptor?: PropertyDescriptor) =>
    addRule((descriptor?.value as object | undefined) ?? target, { kind: 'public' });
}

/**
 * Lets a caller with no token in as a guest. A valid token sets the user, and a bad one is refused
 * with 401. On a method it lifts its class's requirements. It adds `JwtGuard`, so it also works
 * with `global: false`.
 *
 * @example
 * ```ts
 * import { Controller } from '@nestjs/common';
 * import { OptionalAuth } from 'nestwire/auth';
 *
 * @Controller()
 * export class HomeController {
 *   @Get('greeting')
 *   @OptionalAuth()
 *   greet(@CurrentUser('sub') sub?: string) {
 *     return `Hello, ${sub ?? 'guest'}`;
 *   }
 * }
 * ```
 */
export function OptionalAuth(): AccessDecorator {
  return guardedBy({ kind: 'optional' });
}

/**
 * Requires a user who has all of these permissions, and answers 403 to any other. It adds
 * `JwtGuard`, so it also works with `global: false`.
 *
 * @example
 * ```ts
 * @MessagePattern('order.refund')
 * @RequirePermissions('order:read', 'order:refund')
 * refund(@Payload() orderId: string) {
 *   return { refunded: orderId };
 * }
 * ```
 */
export function RequirePermissions(...permissions: [string, ...string[]]): AccessDecorator {
  return requiring('@RequirePermissions', { kind: 'permissions', names: permissions });
}

/**
 * Requires a user who has any of these roles, and answers 403 to any other. It adds `JwtGuard`, so
 * it also works with `global: false`.
 *
 * @example
 * ```ts
 * import { Controller } from '@nestjs/common';
 * import { RequireRoles } from 'nestwire/auth';
 *
 * @Controller()
 * export class ReportsController {
 *   @Get('reports')
 *   @RequireRoles('admin', 'support')
 *   reports() {
 *     return [];
 *   }
 * }
 * ```
 */
export function RequireRoles(...roles: [string, ...string[]]): AccessDecorator {
  return requiring('@RequireRoles', { kind: 'roles', names: roles });
}

function requiring(decorator: string, rule: Requirement): AccessDecorator {
  if (
    rule.names.length === 0 ||
    !rule.names.every((name) => typeof name === 'string' && name !== '')
  ) {
    throw new TypeError(`${decorator} needs one or more names, each as its own argument.`);
  }
  return guardedBy(rule);
}

function guardedBy(rule: Rule): AccessDecorator {
  return (target: object, name?: string | symbol, descriptor?: PropertyDescriptor) => {
    addRule((descriptor?.value as object | undefined) ?? target, rule);
    if (name !== undefined && isRequirement(rule)) noteRequirement(target, name, rule);
    UseGuards(JwtGuard)(target, name!, descriptor!);
  };
}
