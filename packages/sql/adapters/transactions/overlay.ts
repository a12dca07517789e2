/**
 * A view of `target` in which `members` replace its own. It passes `instanceof` as the target does, and
 * other methods run on the target itself, which may have private fields.
 */
export function overlay<Target extends object>(target: Target, members: object): Target {
  return new Proxy(target, {
    get(_target, name) {
      if (Object.hasOwn(members, name)) return Reflect.get(members, name) as unknown;
      const value: unknown = Reflect.get(target, name);
      const isMethod = typeof value === 'function' && !Object.hasOwn(target, name);
      return isMethod && name !== 'constructor' ? (value.bind(target) as unknown) : value;
    },
  });
}
