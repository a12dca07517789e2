import { setTimeout as sleep } from 'node:timers/promises';
import { EventPattern } from '@nestjs/microservices';
import {
  Idempotent,
  MemoryIdempotencyStore,
  type Registry,
  type WireServerOptions,
} from 'nestwire';
import { lastValueFrom } from 'rxjs';
import { expect, test } from 'vitest';
import { clientOf, controllerOf, logs, startProvider } from '../support/apps.js';
import { freePort, HOST } from '../support/ports.js';
import { relayTo } from '../support/raw-peer.js';
import { errorOf, until } from '../support/waiting.js';

async function startCache(options: WireServerOptions = {}, workMs = 0) {
  const seen: unknown[] = [];
  const evict = (key: unknown) => (seen.push(key), sleep(workMs));
  const controllers = [controllerOf({ evict }, EventPattern)];
  return { seen, ...(await startProvider({ controllers }, options)) };
}

const service = { name: 'cache' };

/** It answers a little later, as a real one does. */
function registryOf(...providers: { port: number; weight?: number; version?: string }[]): Registry {
  const instances = providers.map(({ port, weight = 1, version = '' }) => ({
    ...service,
    group: '',
    version,
    host: HOST,
    port,
    weight,
  }));
  return {
    watch: (_, onChange) => (setTimeout(onChange, 20, instances), { close: async () => undefined }),
  };
}

test('a first broadcast reaches every provider of the version, standbys too, with one set of headers', async () => {
  const [one, standby, other] = await Promise.all([startCache(), startCache(), startCache()]);
  const registry = registryOf(one, { ...standby, weight: 0 }, { ...other, version: '2' });
  let made = 0;
  const client = clientOf(undefined, { registry, service, headers: async () => ({ n: ++made }) });
  expect(await lastValueFrom(client.broadcast('evict', 'k'))).toEqual({
    taken: [one.address, standby.address],
    failed: [],
  });
  await until(() => one.seen.length + standby.seen.length === 2);
  expect([one.seen, standby.seen, other.seen, made]).toEqual([['k'], ['k'], [], 1]);
});

test('it is hot, is sent once however often it is subscribed to, and close waits for it', async () => {
  const caches = await Promise.all([startCache(), startCache()]);
  const client = clientOf(undefined, { registry: registryOf(...caches), service });
  const sent = client.broadcast('evict', 1);
  client.broadcast('evict', 2);
  await client.close();
  expect(await lastValueFrom(sent)).toEqual(await lastValueFrom(sent));
  await until(() => caches.every(({ seen }) => seen.length >= 2));
  expect(caches.map(({ seen }) => seen)).toEqual([
    [1, 2],
    [1, 2],
  ]);
});

test('the result names who is down or cut off, and nobody gets the event in their place', async () => {
  const [up, cutOff] = await Promise.all([startCache(), startCache()]);
  const relay = await relayTo(cutOff.port);
  const down = `${HOST}:${await freePort()}`;
  const client = clientOf(undefined, {
    addresses: [up.address, down, relay.address],
    connectTimeoutMs: 300,
  });
  await client.ping();
  relay.once('reply', () => 'cut');
  expect(await lastValueFrom(client.broadcast('evict', 1))).toMatchObject({
    taken: [up.address],
    failed: [
      { address: down, error: { code: 'UNAVAILABLE', outcome: 'not-run' } },
      { address: relay.address, error: { outcome: 'unknown' } },
    ],
  });
  expect([up.seen, cutOff.seen]).toEqual([[1], [1]]);

  client.broadcast('evict', 2);
  expect(await until(() => logs.find((line) => line.includes('not delivered')))).toContain(down);
});

test('a full provider gets its broadcasts late but in order, and holds up no other', async () => {
  const [slow, quick] = await Promise.all([
    startCache({ maxConcurrentCalls: 1 }, 10),
    startCache(),
  ]);
  const addresses = [slow.address, quick.address];
  const clients = [clientOf(undefined, { addresses }), clientOf(undefined, { addresses })];
  await Promise.all(clients.map((client) => client.ping()));
  const keys = Array.from({ length: 20 }, (_, index) => index);
  const sent = keys.flatMap((key) =>
    clients.map((client, from) => client.broadcast('evict', [from, key])),
  );
  await until(() => quick.seen.length === 40);
  expect(slow.seen.length).toBeLessThan(40);
  await Promise.all(sent.map((each) => lastValueFrom(each)));
  await until(() => slow.seen.length === 40);
  for (const from of [0, 1])
    expect(slow.seen.filter((each: any) => each[0] === from).map((each: any) => each[1])).toEqual(
      keys,
    );
});

test('it fails if nobody takes it', async () => {
  const unlisted = clientOf(undefined, { registry: registryOf(), service, connectTimeoutMs: 200 });
  const down = clientOf(await freePort(), { connectTimeoutMs: 200 });
  const failureOf = (client: typeof down, options = {}) =>
    errorOf(lastValueFrom(client.broadcast('evict', 1, options)));
  expect((await failureOf(unlisted)).message).toContain('No provider of service "cache"');
  expect(await failureOf(down)).toMatchObject({ code: 'UNAVAILABLE', outcome: 'not-run' });
  for (const client of [unlisted, down]) {
    expect(await failureOf(client, { timeoutMs: 20 })).toMatchObject({ code: 'DEADLINE_EXCEEDED' });
    expect(await failureOf(client, { signal: AbortSignal.timeout(20) })).toMatchObject({
      code: 'CANCELLED',
    });
  }
});

test('an @Idempotent handler runs once on each provider, although they share a store', async () => {
  const idempotencyStore = new MemoryIdempotencyStore();
  const seen: string[] = [];
  const start = (name: string) => {
    const evict = (sku: string) => seen.push(`${name} ${sku}`);
    const controllers = [
      controllerOf({ evict: [Idempotent({ key: (sku) => sku }), evict] }, EventPattern),
    ];
    return startProvider({ controllers }, { idempotencyStore });
  };
  const client = clientOf(undefined, {
    addresses: [(await start('a')).address, (await start('b')).address],
  });
  for (const sku of ['mug', 'mug', 'pot']) await lastValueFrom(client.broadcast('evict', sku));
  await until(() => seen.length >= 4);
  expect(seen.toSorted()).toEqual(['a mug', 'a pot', 'b mug', 'b pot']);
});
