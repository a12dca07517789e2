import type { Registry, ServiceInstance } from 'nestwire';
import { expect, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import { HOST } from '../support/ports.js';

const service = { name: 'orders', group: '', version: '1' };

/** A connected client of one provider, and the means to change what its registry lists. */
async function connectToOne() {
  const { port } = await startHandlers({ ping: () => 'ok' });
  const instance = { ...service, host: HOST, port, weight: 1 };
  let announce!: (instances: ServiceInstance[]) => void;
  const registry: Registry = {
    watch(_, onChange) {
      announce = onChange;
      onChange([instance]);
      return { close: async () => undefined };
    },
  };
  const client = clientOf(undefined, { registry, service, connectTimeoutMs: 300 });
  await client.connect();
  return { client, instance, announce };
}

test.each([{ version: '2' }, { group: 'canary' }])(
  'the last provider gets no more calls once its address is listed only with %j',
  async (change) => {
    const { client, instance, announce } = await connectToOne();
    announce([{ ...instance, ...change }]);
    await expect(client.call('ping')).rejects.toMatchObject({
      code: 'UNAVAILABLE',
      message: expect.stringContaining('Under that name there are'),
    });
  },
);

test('a provider that is listed under two versions gets the calls of both', async () => {
  const { client, instance, announce } = await connectToOne();
  announce([instance, { ...instance, version: '2' }]);
  expect(await client.call('ping')).toBe('ok');
});

test('the last provider is kept if the registry lists another version only elsewhere', async () => {
  const { client, instance, announce } = await connectToOne();
  announce([{ ...instance, version: '2', port: 1 }]);
  expect(await client.call('ping')).toBe('ok');
});
