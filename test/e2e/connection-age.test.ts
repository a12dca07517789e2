import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Registry } from 'nestwire';
import { expect, onTestFinished, test } from 'vitest';
import { clientOf, logs, startHandlers } from '../support/apps.js';
import { record } from '../support/channels.js';
import { heldWork } from '../support/held-work.js';
import { HOST } from '../support/ports.js';
import { relayTo } from '../support/raw-peer.js';
import { stockClient } from '../support/stock.js';
import { gate, repeat, until } from '../support/waiting.js';

const options = { maxConnectionAgeMs: 50, acceptNestTcp: true };

function countConnections() {
  const changes = record('nestwire:connection');
  return () => changes.filter(({ side, state }) => side === 'server' && state === 'open').length;
}

test('a client reconnects with no warning and no change of status, and its events keep their order', async () => {
  const seen: number[] = [];
  const connections = countConnections();
  const { client } = await startHandlers({ note: (index) => seen.push(index) }, options);
  const statuses: string[] = [];
  client.status.subscribe((status) => statuses.push(status));
  let count = 0;
  for (; connections() < 8 && count < 100_000; await sleep(0))
    for (let burst = 0; burst < 5; burst++) client.emit('note', count++);
  await until(() => seen.length >= count);
  expect(seen).toEqual(Array.from({ length: count }, (_, index) => index));
  expect([connections() >= 8, statuses, logs]).toEqual([true, ['connected'], []]);
});

test('a provider that is kept through an empty list is still kept after it reconnects', async () => {
  const connections = countConnections();
  const { port } = await startHandlers({ ping: () => 'ok' }, options);
  const service = { name: 'orders', group: '', version: '' };
  let announce: any;
  const registry: Registry = {
    watch: (_, onChange) => (
      (announce = onChange)([{ ...service, host: HOST, port, weight: 1 }]),
      { close: async () => undefined }
    ),
  };
  const client = clientOf(undefined, { registry, service });
  await client.connect();
  announce([]);
  await until(() => connections() >= 3);
  expect(await client.call('ping')).toBe('ok');
});

test("a stock client's connection is left alone", async () => {
  const connections = countConnections();
  const { port } = await startHandlers({ ping: () => 'ok' }, options);
  const { collect } = stockClient(port);
  await collect('ping');
  await sleep(150);
  expect([await collect('ping'), connections()]).toEqual([['ok'], 1]);
});

test('calls that wait for room go on waiting, and are not refused on the new connection', async () => {
  const limited = { ...options, maxConcurrentCalls: 2 };
  const { client } = await startHandlers({ work: (id) => sleep(300, id) }, limited, {
    connectTimeoutMs: 200,
  });
  const ids = [1, 2, 3, 4, 5, 6];
  expect([await Promise.all(ids.map((id) => client.call('work', id))), logs]).toEqual([ids, []]);
});

test("a hash key's calls stay with their provider while it reconnects", async () => {
  const connections = countConnections();
  // A connection that ages out within 20 ms of its welcome counts as broken. At an age of 50 ms, a short
  // stall of this process would bring that about.
  const start = (name: string) => startHandlers({ who: () => name }, { maxConnectionAgeMs: 300 });
  const addresses = [await start('a'), await start('b')].map(({ address }) => address);
  const client = clientOf(undefined, { addresses, balancer: 'consistent-hash' });
  await client.ping();
  const served = new Set<string>();
  await repeat(
    100_000,
    4,
    async () => connections() < 6 && served.add(await client.call('who', 0, { hashKey: 'k' })),
  );
  expect([served.size, connections() >= 6]).toEqual([1, true]);
});

test('an event does not overtake a large one that is still on the old connection', async () => {
  const connections = countConnections();
  const seen: number[] = [];
  const { port } = await startHandlers(
    { note: ({ id }) => seen.push(id) },
    { maxConnectionAgeMs: 400 },
  );
  const [relay, rest] = [await relayTo(port), gate()];
  let passedBytes = 0;
  relay.tamper = (chunk) =>
    chunk.length > 1000 && (passedBytes += chunk.length) > 200_000
      ? rest.opened.then(() => chunk)
      : chunk;
  const client = clientOf(relay.port);
  client.emit('note', { id: 1, load: Buffer.alloc(4 << 20) });
  await until(() => connections() >= 2);
  client.emit('note', { id: 2 });
  await client.ping();
  rest.open();
  await until(() => seen.length === 2);
  expect(seen).toEqual([1, 2]);
});

test.each(['refused', 'lost'])(
  'an event does not overtake one that is %s on the old connection',
  async (fate) => {
    const seen: number[] = [];
    const [held, rest] = [heldWork(), gate()];
    const { port, client: other } = await startHandlers(
      { note: ({ id }) => seen.push(id), hold: held.handler },
      { maxConnectionAgeMs: 400, maxConcurrentCalls: 2 },
    );
    const relay = await relayTo(port);
    let passedBytes = 0;
    relay.tamper = (chunk) =>
      chunk.length > 1000 && (passedBytes += chunk.length) > 200_000
        ? rest.opened.then(() => (fate === 'lost' ? 'cut' : chunk))
        : chunk;
    const client = clientOf(relay.port, { retries: 2 });
    client.emit('note', { id: 1, load: Buffer.alloc(4 << 20) }, { confirm: 'handled' });
    await until(() => relay.connections >= 2);
    client.emit('note', { id: 2 });
    await client.ping();
    if (fate === 'refused') {
      // The provider is full for the first event, and has room again as soon as it has refused that.
      for (const id of [1, 2]) other.emit('hold', id);
      await held.whenStarted(2);
      const makeRoom = () => held.endAll();
      subscribe('nestwire:refusal', makeRoom);
      onTestFinished(() => void unsubscribe('nestwire:refusal', makeRoom));
    }
    relay.tamper = (chunk) => chunk;
    rest.open();
    await until(() => seen.length === 2);
    expect(seen).toEqual([1, 2]);
  },
);

test('calls that wait for a replacement that cannot connect move to another provider', async () => {
  const start = (name: string, settings = {}) => startHandlers({ who: () => name }, settings);
  const [first, second] = [await start('a', { maxConnectionAgeMs: 400 }), await start('b')];
  const relay = await relayTo(first.port);
  const client = clientOf(undefined, {
    addresses: [relay.address, second.address],
    balancer: { pick: ([one]) => one },
    connectTimeoutMs: 300,
  });
  await client.ping();
  const before = relay.connections;
  relay.tamper = (chunk, direction) => (direction === 'request' ? undefined : chunk);
  await until(() => relay.connections > before);
  expect(await client.call('who')).toBe('b');
});

test('a provider whose connection ages out while a ping is on its way is reported as ready', async () => {
  const { port } = await startHandlers({}, { maxConnectionAgeMs: 200 });
  const relay = await relayTo(port);
  const client = clientOf(relay.port);
  await client.connect();
  relay.tamper = (chunk, direction) =>
    direction === 'request' && relay.connections === 1 ? undefined : chunk;
  expect(await client.ping()).toMatchObject([{ state: 'ready' }]);
});
