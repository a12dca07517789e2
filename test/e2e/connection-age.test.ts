import { setTimeout as sleep } from 'node:timers/promises';
import type { Registry } from 'nestwire';
import { expect, test } from 'vitest';
import { clientOf, logs, startHandlers } from '../support/apps.js';
import { record } from '../support/channels.js';
import { HOST } from '../support/ports.js';
import { stockClient } from '../support/stock.js';
import { until } from '../support/waiting.js';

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
