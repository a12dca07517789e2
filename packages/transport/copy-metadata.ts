type Method = (...args: never[]) => unknown;

/** Gives a function that stands in for a method its name, its length and what decorators put on it. */
export function copyMetadata(method: Method, standIn: Method): void {
  for (const key of Reflect.getOwnMetadataKeys(method) as unknown[]) {
    Reflect.defineMetadata(key, Reflect.getOwnMetadata(key, method), standIn);
  }
  Object.defineProperties(standIn, {
    name: { value: method.name },
    length: { value: method.length },
  });
}
