import { NestFactory } from '@nestjs/core';
import { onTestFinished, vi } from 'vitest';
import { moduleOf } from '../support/apps.js';

type Method = (...args: unknown[]) => unknown;

/**
 * Wraps as `@nestjs/observe` does. An object becomes a proxy, whose methods are new functions with the
 * originals' names and metadata. Within a trace a method's `this` is the proxy. Outside one, as while
 * the app starts, it is the object itself.
 */
export function instanceDecorator(isTracing: () => boolean) {
  return (instance: any) => {
    if (typeof instance !== 'object' || instance === null || instance instanceof Map)
      return instance;
    const wrappers = new WeakMap<Method, Method>();
    return new Proxy(instance, {
      get(target, key, proxy) {
        const value = Reflect.get(target, key);
        if (typeof value !== 'function' || /^class\b/.test(String(value)) || key === 'constructor')
          return value;
        if (Object.keys(value).length > 0) return value;
        if (!wrappers.has(value))
          wrappers.set(
            value,
            wrap(value, () => (isTracing() ? proxy : target)),
          );
        return wrappers.get(value);
      },
    });
  };
}

function wrap(method: Method, self: () => object): Method {
  const wrapper: Method = (...args) => method.apply(self(), args);
  for (const key of Reflect.getMetadataKeys(method))
    Reflect.defineMetadata(key, Reflect.getMetadata(key, method), wrapper);
  return Object.defineProperties(wrapper, {
    name: { value: method.name },
    length: { value: method.length },
  });
}

/** Gives the `instrument` option to each HTTP or hybrid app that the current test starts. */
export function instrumentApps(decorate: (instance: any) => unknown) {
  const create = NestFactory.create.bind(NestFactory) as Method;
  const spy = vi.spyOn(NestFactory, 'create').mockImplementation(((...args: object[]) => {
    const options = { ...args.pop(), instrument: { instanceDecorator: decorate } };
    return create(...args, options);
  }) as never);
  onTestFinished(() => spy.mockRestore());
}

/** Older releases of Nest ignore the option. */
export async function hasInstrumentOption() {
  const decorate = vi.fn((instance: unknown) => instance);
  const options = { logger: false as const, instrument: { instanceDecorator: decorate } };
  const app = await NestFactory.create(moduleOf({ providers: [class Probe {}] }), options);
  await app.close();
  return decorate.mock.calls.length > 0;
}
