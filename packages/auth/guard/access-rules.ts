import { ACCESS_METADATA as RULES, type WireUser } from '../../transport/index.js';
import { grantCovers } from '../permissions/permission-matcher.js';
import { Refusal } from '../refusal.js';

/** What one decorator asks for. */
export type Rule = { readonly kind: 'public' | 'optional' } | Requirement;

export interface Requirement {
  readonly kind: 'permissions' | 'roles';
  readonly names: readonly string[];
}

/** What a handler asks of its callers, all decorators taken together. */
export interface Access {
  readonly isPublic: boolean;
  /** Whether a caller with no token is let in as a guest. */
  readonly isOptional: boolean;
  /** The user needs all of these. */
  readonly permissions: readonly string[];
  /** The user needs one role from each list. */
  readonly roles: readonly (readonly string[])[];
  /**
   * The users who have passed these checks, so that their next calls skip them. That is safe
   * because a user is frozen. With the option `permissions`, each request has a new user, and is
   * checked anew.
   */
  readonly admitted: WeakSet<WireUser>;
}

/** Under this key a prototype keeps the requirements of each of its methods, by the method's name. */
const WRITTEN = 'nestwire:written-requirements';

const accessByHandler = new WeakMap<object, WeakMap<object, Access>>();

/** Records one decorator's rule on a class or on a method's function. */
export function addRule(target: object, rule: Rule): void {
  Reflect.defineMetadata(RULES, [...rulesOf(target), rule], target);
}

/** Records a method's requirement where it outlasts the method's function, for `lostRequirementsOf`. */
export function noteRequirement(prototype: object, name: string | symbol, rule: Requirement): void {
  Reflect.defineMetadata(WRITTEN, [...writtenOn(prototype, name), rule], prototype, name);
}

/** The requirements of a prototype's own method that another decorator has dropped, by replacing its function. */
export function lostRequirementsOf(prototype: object, name: string): Requirement[] {
  const kept = rulesOf(Reflect.get(prototype, name) as object);
  return writtenOn(prototype, name).filter((rule) => !kept.includes(rule));
}

function writtenOn(prototype: object, name: string | symbol): readonly Requirement[] {
  return (Reflect.getOwnMetadata(WRITTEN, prototype, name) as Requirement[] | undefined) ?? [];
}

/**
 * It is cached for each pair, since two controllers with different rules may inherit one method.
 */
export function accessOf(controller: object, handler: object): Access {
  let byController = accessByHandler.get(handler);
  if (!byController) {
    byController = new WeakMap();
    accessByHandler.set(handler, byController);
  }
  let access = byController.get(controller);
  if (!access) {
    access = combine(rulesOf(controller), rulesOf(handler));
    byController.set(controller, access);
  }
  return access;
}

/** Throws a `Refusal` unless the user meets every requirement. */
export function authorize(user: WireUser, access: Access): void {
  if (access.admitted.has(user)) return;
  for (const permission of access.permissions) {
    if (!user.permissions.some((grant) => grantCovers(grant, permission))) {
      throw Refusal.forbidden(`the permission ${permission}`);
    }
  }
  for (const roles of access.roles) {
    if (!roles.some((role) => user.roles.includes(role)))
      throw Refusal.forbidden(`the role ${roles.join(' or ')}`);
  }
  access.admitted.add(user);
}

/** A class inherits its base class's requirements, but not its `@Public()` or `@OptionalAuth()`. */
export function rulesOf(target: object): readonly Rule[] {
  const own = Reflect.getOwnMetadata(RULES, target) as Rule[] | undefined;
  const inherited = (Reflect.getMetadata(RULES, target) as Rule[] | undefined) ?? [];
  return own ?? inherited.filter(isRequirement);
}

export function isRequirement(rule: Rule): rule is Requirement {
  return 'names' in rule;
}

/** `@Public()` or `@OptionalAuth()` on a method lifts its class's rules. Everywhere else, the stricter wins. */
function combine(ofClass: readonly Rule[], ofMethod: readonly Rule[]): Access {
  const isOpen = (rules: readonly Rule[]): boolean =>
    rules.length > 0 && !rules.some(isRequirement);
  const rules = isOpen(ofMethod) ? ofMethod : [...ofClass, ...ofMethod];
  const isOptional = isOpen(rules) && rules.some(({ kind }) => kind === 'optional');
  return {
    isPublic: isOpen(rules) && !isOptional,
    isOptional,
    admitted: new WeakSet(),
    permissions: rules.flatMap((rule) => (rule.kind === 'permissions' ? rule.names : [])),
    roles: rules.flatMap((rule) => (rule.kind === 'roles' ? [rule.names] : [])),
  };
}
