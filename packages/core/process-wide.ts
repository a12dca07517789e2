/** One value for the whole process, so that the ESM and CommonJS copies of the package share it. */
export function processWide<Value>(name: string, create: () => Value): Value {
  const globals = globalThis as Record<symbol, Value>;
  const key = Symbol.for(`nestwire.${name}`);
  globals[key] ??= create();
  return globals[key];
}
