// Providers behind one address, as in an ordinary Kubernetes Service.
import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { WireContext, WireServerOptions } from 'nestwire';
import { expect, onTestFinished, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import { freePort, HOST } from '../support/ports.js';
import { own, stop } from '../support/processes.js';
import { tempFolder } from '../support/providers.js';
import { repeat, until } from '../support/waiting.js';

async function* count(limit: number) {
  for (let value = 0; value < limit; value++) yield await sleep(10, value);
}

async function startFleet(options: WireServerOptions) {
  const runs: string[] = [];
  const start = (name: string) =>
    startHandlers(
      {
        work: ({ id, ms }) => (runs.push(id), sleep(ms, name)),
        count,
        async sum(_, { input }: WireContext) {
          let sum = 0;
          for await (const value of input) sum += value;
          return sum;
        },
      },
      options,
    );
  const providers = [await start('a'), await start('b'), await start('c')];
  const [port, config] = [await freePort(), join(tempFolder(), 'haproxy.cfg')];
  const lines = [
    'listen providers',
    'mode tcp',
    `bind ${HOST}:${port}`,
    'balance roundrobin',
    ...['connect', 'client', 'server'].map((kind) => `timeout ${kind} 1m`),
    ...providers.map(({ address }, index) => `server p${index} ${address}`),
  ];
  writeFileSync(config, `global\n  maxconn 100\n${lines.join('\n  ')}\n`);
  const haproxy = own(spawn('haproxy', ['-db', '-f', config], { stdio: 'inherit' }));
  onTestFinished(() => stop(haproxy));
  const client = clientOf(port, { connectTimeoutMs: 10_000 });
  await client.connect();
  return { client, runs };
}

test('without a connection age, every call reaches one provider', async () => {
  const { client } = await startFleet({});
  const served = new Set<string>();
  await repeat(200, 4, async (id) => served.add(await client.call('work', { id, ms: 10 })));
  expect(served.size).toBe(1);
});

test('with one, calls reach every provider, and no call, event, stream or upload is lost or repeated', async () => {
  const { client, runs } = await startFleet({ maxConnectionAgeMs: 100 });
  const served = new Set<string>();
  const sent: string[] = [];
  // Every fiftieth is large enough to be sent in fragments.
  const job = (id: string, index: number) => (
    sent.push(id),
    { id, ms: index % 20, load: Buffer.alloc(index % 50 ? 0 : 2 ** 20) }
  );
  const pull = async () => {
    const values = [];
    for await (const value of client.stream('count', 100)) values.push(value);
    return values;
  };
  const [pushed, pulled, sum] = await Promise.all([
    client.collect('count', 100),
    pull(),
    client.call('sum', 0, { input: count(100) }),
    repeat(3000, 16, async (index) =>
      served.add(await client.call('work', job(`call ${index}`, index))),
    ),
    repeat(3000, 8, (index) =>
      client.tell('work', job(`event ${index}`, index)).then(() => sleep(2)),
    ),
  ]);
  await until(() => runs.length >= sent.length);
  expect(runs.toSorted()).toEqual(sent.toSorted());
  expect([...served].toSorted()).toEqual(['a', 'b', 'c']);
  const all = Array.from({ length: 100 }, (_, value) => value);
  expect([pushed, pulled, sum]).toEqual([all, all, 4950]);
});
