import { randomUUID } from 'node:crypto';
import type { Registry, ServiceInstance } from 'nestwire';
import { expect, onTestFinished, test, vi } from 'vitest';
import { until } from '../support/waiting.js';

export const instanceOf = (name: string, last: number, fields = {}): ServiceInstance => ({
  name,
  group: '',
  version: '',
  host: `127.0.0.${last}`,
  port: 3000,
  weight: 1,
  ...fields,
});

export function watch(registry: Registry, name: string) {
  const lists: (readonly ServiceInstance[])[] = [];
  const onError = vi.fn();
  const handle = registry.watch(
    { name, group: '', version: '' },
    (list) => lists.push(list.toSorted((a, b) => a.host.localeCompare(b.host))),
    onError,
  );
  onTestFinished(() => handle.close());
  const sees = (count: number) =>
    until(() => (lists.at(-1)?.length === count ? lists.at(-1) : undefined));
  return { lists, onError, handle, sees };
}

export interface RegistryUnderTest {
  /** A registry that has, or is about to have, these instances. */
  create(instances: ServiceInstance[]): Promise<{
    registry: Registry;
    /** Absent if the list is fixed. It returns what removes the instance again. */
    add?(instance: ServiceInstance): () => unknown;
  }>;
  isFixed?: boolean;
}

/** What every `Registry` must do. */
export function registryContract(subject: RegistryUnderTest) {
  test('lists the instances of a service', async () => {
    const name = `s${randomUUID()}`;
    const instances = [instanceOf(name, 1), instanceOf(name, 2)];
    const { registry } = await subject.create(instances);
    const { sees, onError } = watch(registry, name);
    expect(await sees(2)).toEqual(instances);
    expect(onError).not.toHaveBeenCalled();
  });

  if (subject.isFixed) return;

  test('follows instances as they come and go, until the watch is closed', async () => {
    const name = `s${randomUUID()}`;
    const created = await subject.create([]);
    const [kept, closed, other] = [name, name, `other${name}`].map((each) =>
      watch(created.registry, each),
    );
    await Promise.all([kept.sees(0), closed.sees(0), other.sees(0)]);
    await closed.handle.close();
    const remove = created.add!(instanceOf(name, 1));
    created.add!(instanceOf(name, 2));
    await kept.sees(2);
    await remove();
    expect(await kept.sees(1)).toEqual([instanceOf(name, 2)]);
    expect([...closed.lists, ...other.lists].flat()).toEqual([]);
  });
}

/** For a registry that providers write to themselves. */
export function selfRegistering(open: () => Registry): RegistryUnderTest {
  return {
    async create(instances) {
      const writer = open();
      const add = (instance: ServiceInstance) => {
        const handle = writer.register!(instance, () => undefined);
        onTestFinished(() => handle.close());
        return () => handle.close();
      };
      instances.forEach(add);
      return { registry: open(), add };
    },
  };
}
