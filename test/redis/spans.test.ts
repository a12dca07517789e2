// What tracers record of our commands, at their default settings.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { createRequire } from 'node:module';
import { trace } from '@opentelemetry/api';
import { IORedisInstrumentation } from '@opentelemetry/instrumentation-ioredis';
import ioredis5 from 'ioredis5';
import { Idempotent } from 'nestwire';
import { instrumentWire } from 'nestwire/otel';
import { RedisIdempotencyStore } from 'nestwire/redis';
import { afterAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { startHandlers } from '../support/apps.js';
import { RedisServer, startCluster } from '../support/redis-server.js';
import { startTracing } from '../support/tracing.js';
import { SECRET, takeEveryPath } from './every-path.js';

const require = createRequire(import.meta.url);
const exporter = startTracing();
beforeEach(() => exporter.reset());

// The instrumentation patches a package named ioredis as it is required. Ours are loaded by now, and
// one has another name, so its patch is applied by hand.
const [definition] = new IORedisInstrumentation().getModuleDefinitions();
for (const name of ['ioredis', 'ioredis5']) definition.patch!(require(name));

const [single, cluster] = [await RedisServer.start(), await startCluster()];
afterAll(() => Promise.all([single.close(), cluster.close()]));

/** One line for each span. */
function recorded() {
  return exporter
    .getFinishedSpans()
    .map(({ name, attributes, status, events }) =>
      JSON.stringify([name, attributes, status, events]),
    );
}

const holdingSecret = (lines: string[]) => lines.filter((line) => line.includes(SECRET));
const pipelining = { enableAutoPipelining: true, keyPrefix: 'app:' };

test.each([
  { name: 'one Redis', connect: () => single.connect(), nodes: [single] },
  {
    name: 'one Redis, with ioredis 5.4 and auto-pipelining',
    connect: () => single.connect(pipelining, ioredis5.Redis as any),
    nodes: [single],
  },
  {
    name: 'Redis Cluster, with auto-pipelining',
    connect: () => cluster.connect(pipelining),
    nodes: cluster.nodes,
  },
])('on $name, no span holds a stored value', async ({ connect, nodes }) => {
  await trace
    .getTracer('test')
    .startActiveSpan('request', (span) =>
      takeEveryPath(connect(), nodes).finally(() => span.end()),
    );
  expect(holdingSecret(recorded())).toEqual([]);
  for (const key of ['call', 'sessions', 'service', 'permission-version', 'workers']) {
    for (const command of ['eval', 'evalsha'])
      expect(recorded()).toContainEqual(expect.stringMatching(`"${command} .*:${key}\\b`));
  }
});

// `npm run test:old-nest` also runs this file on ioredis 5.4, which has no such channel.
const hasChannel = !require('ioredis/package.json').version.startsWith('5.');

test.runIf(hasChannel)("nor does ioredis's own tracing channel", async () => {
  const lines: string[] = [];
  const listener = (message: unknown) => void lines.push(JSON.stringify(message));
  subscribe('tracing:ioredis:command:start', listener);
  onTestFinished(() => void unsubscribe('tracing:ioredis:command:start', listener));
  await takeEveryPath(single.connect(), [single]);
  expect(lines).toContainEqual(expect.stringContaining(':call:'));
  expect(holdingSecret(lines)).toEqual([]);
});

test("a keyed call's spans hold neither its key, payload or token, nor its reply or error", async () => {
  const instrumentation = instrumentWire();
  onTestFinished(() => instrumentation.disable());
  const { client } = await startHandlers(
    {
      open: [Idempotent(), (iban) => ({ iban })],
      refuse: [Idempotent(), (iban) => Promise.reject(new Error(iban))],
    },
    { idempotencyStore: new RedisIdempotencyStore(single.connect()) },
    { retries: 1, headers: { authorization: SECRET } },
  );
  for (const idempotencyKey of [SECRET, SECRET]) {
    expect(await client.call('open', SECRET, { idempotencyKey })).toEqual({ iban: SECRET });
    await client.failure('refuse', SECRET, { idempotencyKey });
  }
  expect(recorded()).toContainEqual(expect.stringContaining(':call:'));
  expect(holdingSecret(recorded())).toEqual([]);
});
