import { randomUUID } from 'node:crypto';
import type {
  MaybePromise,
  Registry,
  RegistryHandle,
  ServiceInstance,
} from '../../transport/index.js';
import { type DefineTest, same, until } from './contract.js';

export interface RegistryUnderTest {
  readonly registry: Registry;
  /** Lists an instance, and gives what removes it. Default: the registry's own `register`. */
  readonly add?: (instance: ServiceInstance) => MaybePromise<() => unknown>;
}

interface Watch {
  readonly lists: ServiceInstance[][];
  readonly handle: RegistryHandle;
  /** Waits until the latest list has so many instances, and gives it. */
  readonly sees: (count: number) => Promise<ServiceInstance[]>;
}

interface Scene {
  readonly name: string;
  readonly add: (instance: ServiceInstance) => Promise<() => unknown>;
  readonly watch: (name: string) => Watch;
}

export function instanceOf(name: string, last: number, fields: object = {}): ServiceInstance {
  return {
    name,
    group: '',
    version: '',
    host: `127.0.0.${last}`,
    port: 3000,
    weight: 1,
    ...fields,
  };
}

/**
 * Defines the tests that every `Registry` must pass. Nothing connects to the instances that they
 * list.
 *
 * @example
 * ```ts
 * import { test } from 'node:test';
 * import { registryContract } from 'nestwire/testing';
 *
 * registryContract(test, () => new RedisRegistry(redis));
 * ```
 */
export function registryContract(
  test: DefineTest,
  open: () => MaybePromise<Registry | RegistryUnderTest>,
): void {
  const define = (title: string, run: (scene: Scene) => Promise<void>): unknown =>
    test(title, async () => {
      const opened = await open();
      await play('watch' in opened ? { registry: opened } : opened, run);
    });

  define('lists the instances of a service', async ({ name, add, watch }) => {
    const instances = [instanceOf(name, 1), instanceOf(name, 2)];
    for (const instance of instances) await add(instance);
    same(await watch(name).sees(2), instances);
  });

  define(
    'follows instances as they come and go, until the watch is closed',
    async ({ name, add, watch }) => {
      const [kept, closed, other] = [name, name, `other${name}`].map(watch);
      await Promise.all([kept.sees(0), closed.sees(0), other.sees(0)]);
      await closed.handle.close();
      const remove = await add(instanceOf(name, 1));
      await add(instanceOf(name, 2));
      await kept.sees(2);
      await remove();
      same(await kept.sees(1), [instanceOf(name, 2)]);
      same([...closed.lists, ...other.lists].flat(), []);
    },
  );
}

/** Runs one test, fails it if the registry has reported an error, and closes what it opened. */
async function play(
  { registry, add }: RegistryUnderTest,
  run: (scene: Scene) => Promise<void>,
): Promise<void> {
  const closers: (() => unknown)[] = [];
  const errors: unknown[] = [];
  const onError = (error: unknown): void => void errors.push(error);

  function register(instance: ServiceInstance): () => unknown {
    if (!registry.register)
      throw new TypeError('The registry has no register(), so give { registry, add }.');
    const handle = registry.register(instance, onError);
    return () => handle.close();
  }

  function watch(name: string): Watch {
    const lists: ServiceInstance[][] = [];
    const onList = (list: readonly ServiceInstance[]): void =>
      void lists.push(list.toSorted((one, other) => one.host.localeCompare(other.host)));
    const handle = registry.watch({ name, group: '', version: '' }, onList, onError);
    closers.push(() => handle.close());
    const sees = async (count: number): Promise<ServiceInstance[]> => {
      await until(`a list of ${count} instances`, () => lists.at(-1)?.length === count);
      return lists.at(-1)!;
    };
    return { lists, handle, sees };
  }

  try {
    await run({
      name: `s${randomUUID()}`,
      watch,
      async add(instance) {
        const remove = await (add ?? register)(instance);
        closers.push(remove);
        return remove;
      },
    });
    if (errors.length > 0) throw errors[0];
  } finally {
    for (const close of closers) await close();
  }
}
