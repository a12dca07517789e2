// A provider that a client knows at two addresses, as with an A and an AAAA record. Here each is a relay.
import { EventPattern } from '@nestjs/microservices';
import type { WireServerOptions } from 'nestwire';
import { lastValueFrom } from 'rxjs';
import { expect, test } from 'vitest';
import { clientOf, controllerOf, startProvider } from '../support/apps.js';
import { relayTo } from '../support/raw-peer.js';
import { errorOf, gate, until } from '../support/waiting.js';

async function startCache(options: WireServerOptions = {}, work = (): unknown => undefined) {
  const seen: unknown[] = [];
  const evict = (key: unknown) => (seen.push(key), work());
  const controllers = [controllerOf({ evict }, EventPattern)];
  const provider = await startProvider({ controllers }, options);
  const relays = [await relayTo(provider.port), await relayTo(provider.port)];
  return { ...provider, seen, relays, addresses: relays.map(({ address }) => address) };
}

test('a broadcast runs once on each provider, whether or not the client has connected yet', async () => {
  const caches = [await startCache(), await startCache()];
  const client = clientOf(undefined, { addresses: caches.flatMap(({ addresses }) => addresses) });
  for (const key of [1, 2]) {
    const { taken, failed } = await lastValueFrom(client.broadcast('evict', key));
    expect([taken.length, failed]).toEqual([2, []]);
  }
  for (const { seen } of caches) {
    await until(() => seen.includes(2));
    expect(seen).toEqual([1, 2]);
  }
});

test('a later broadcast does not overtake, at the other address, one that has been refused', async () => {
  const finished = gate();
  const cache = await startCache({ maxConcurrentCalls: 1 }, () => finished.opened);
  await lastValueFrom(clientOf(cache.port).emit('evict', 'filler'));
  const client = clientOf(undefined, { addresses: cache.addresses });
  await client.ping();
  const keys = Array.from({ length: 20 }, (_, index) => index);
  const sent = keys.map((key) => lastValueFrom(client.broadcast('evict', key)));
  await client.ping();
  finished.open();
  await Promise.all(sent);
  await until(() => cache.seen.length > keys.length);
  expect(cache.seen).toEqual(['filler', ...keys]);
});

test('the other address carries a broadcast that certainly has not arrived', async () => {
  const finished = gate();
  const cache = await startCache({ maxConcurrentCalls: 1 }, () => finished.opened);
  const client = clientOf(undefined, { addresses: cache.addresses, connectTimeoutMs: 500 });
  await client.ping();
  // The first event has the only permit, so the second stays queued in the client.
  await lastValueFrom(client.broadcast('evict', 1));
  const sent = lastValueFrom(client.broadcast('evict', 2));
  cache.relays[0].close();
  finished.open();
  expect(await sent).toMatchObject({
    taken: [cache.addresses[1]],
    failed: [{ address: cache.addresses[0], error: { outcome: 'not-run' } }],
  });
});

test('it does not carry one that may have arrived, or that has been cancelled', async () => {
  const finished = gate();
  const cache = await startCache({ maxConcurrentCalls: 2 }, () => finished.opened);
  const client = clientOf(undefined, { addresses: cache.addresses });
  await client.ping();
  cache.relays[0].once('reply', () => 'cut');
  const lost = await errorOf(lastValueFrom(client.broadcast('evict', 1)));
  expect(lost).toMatchObject({ outcome: 'unknown' });
  finished.open();
  await client.ping();
  expect(cache.seen).toEqual([1]);

  const released = gate();
  const full = await startCache({ maxConcurrentCalls: 1 }, () => released.opened);
  const other = clientOf(undefined, { addresses: full.addresses });
  await other.ping();
  await lastValueFrom(other.broadcast('evict', 1));
  const aborter = new AbortController();
  const sent = lastValueFrom(other.broadcast('evict', 2, { signal: aborter.signal }));
  aborter.abort();
  expect(await errorOf(sent)).toMatchObject({ code: 'CANCELLED', outcome: 'not-run' });
  released.open();
});

test('a restarted provider is not sent, at the slower address, what it took before', async () => {
  const finished = gate();
  const old = await startCache({ maxConcurrentCalls: 1 }, () => finished.opened);
  const restarted = await startCache();
  const [quick, slow] = old.relays;
  const client = clientOf(undefined, { addresses: old.addresses, connectTimeoutMs: 20_000 });
  const broadcast = (key: number) => lastValueFrom(client.broadcast('evict', key));
  await client.ping();
  await broadcast(1);
  const sent = [broadcast(2), broadcast(3)];
  slow.tamper = () => 'cut';
  await client.ping();
  finished.open();
  await until(() => old.seen.includes(3));
  await client.ping();

  for (const relay of old.relays) relay.targetPort = restarted.port;
  const { connections } = quick;
  quick.cut();
  await until(() => quick.connections > connections);
  sent.push(broadcast(4));
  await until(() => restarted.seen.includes(4));
  slow.tamper = (chunk) => chunk;
  await Promise.all([...sent, broadcast(5)]);
  await until(() => restarted.seen.includes(5));
  expect(restarted.seen).toEqual([4, 5]);
});
