import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { bindWireLifecycle, DnsRegistry, type Registry, type ServiceInstance } from 'nestwire';
import { RedisRegistry } from 'nestwire/redis';
import { afterAll, expect, onTestFinished, test, vi } from 'vitest';
import { advertisedAddress } from '../../packages/transport/server/registry/advertised-address.js';
import { clientOf, logs, portOf, startHttp, startProbe, wireServer } from '../support/apps.js';
import { record } from '../support/channels.js';
import { startDns } from '../support/dns-server.js';
import { HOST } from '../support/ports.js';
import { stop } from '../support/processes.js';
import { createLedger, spawnProvider } from '../support/providers.js';
import { relayTo } from '../support/raw-peer.js';
import { RedisServer } from '../support/redis-server.js';
import { gate, repeat, until } from '../support/waiting.js';

const redis = await RedisServer.start();
afterAll(() => redis.close());

const newRegistry = () => new RedisRegistry(redis.connect(), { prefix: randomUUID() });
const orders = { name: 'orders' };
const hasReady = (client: ReturnType<typeof clientOf>, count: number) =>
  until(
    async () => (await client.ping()).filter(({ state }) => state === 'ready').length === count,
  );

/** A registry whose list the test sets. */
function manualRegistry() {
  let announce: (instances: ServiceInstance[]) => void;
  let list: ServiceInstance[] = [];
  const registry: Registry = {
    watch: (_, onChange) => ((announce = onChange)(list), { close: async () => undefined }),
  };
  const set = (...providers: { port: number; weight?: number }[]) => {
    list = providers.map(({ port, weight = 1 }) => ({
      ...orders,
      group: '',
      version: '',
      host: HOST,
      port,
      weight,
    }));
    announce?.(list);
  };
  return { set, options: { registry, service: orders } };
}

test('a provider registers its real port, weight, group and version, or what it advertises', async () => {
  const registry = newRegistry();
  const service = { name: 'orders', group: 'eu', version: '2' };
  const { port } = await startProbe({ registry, service, weight: 3 });
  const named = await startProbe({ registry, service: { name: 'named' }, advertise: 'localhost' });
  await startProbe({ registry, service: { name: 'proxied' }, advertise: '[::1]:81' });
  await until(async () => (await registry.list()).length === 3);
  expect(await registry.list()).toMatchObject([
    { host: 'localhost', port: named.port },
    { ...service, host: HOST, port, weight: 3 },
    { host: '::1', port: 81 },
  ]);
});

test('a wildcard is never advertised', () => {
  const interfaces: any = {
    lo: [{ address: '127.0.0.1', family: 'IPv4', internal: true }],
    eth0: [
      { address: 'fe80::1', family: 'IPv6' },
      { address: '2001:db8::1', family: 'IPv6' },
      { address: '192.0.2.7', family: 'IPv4' },
    ],
  };
  const hostFor = (address: string, family: string, available = interfaces) =>
    advertisedAddress(
      { host: address, advertise: undefined },
      { address, family, port: 1 },
      available,
    ).host;
  expect([hostFor('0.0.0.0', 'IPv4'), hostFor('::', 'IPv6')]).toEqual(['192.0.2.7', '192.0.2.7']);
  const onlyV6 = { eth0: interfaces.eth0.slice(0, 2) };
  expect([hostFor('::', 'IPv6', onlyV6), hostFor('0.0.0.0', 'IPv4', onlyV6)]).toEqual([
    '2001:db8::1',
    '127.0.0.1',
  ]);
});

test('a hybrid app registers only when it is initialised, and deregisters before it stops accepting', async () => {
  const steps: string[] = [];
  const registry: Registry = {
    watch: vi.fn(),
    register: () => (
      steps.push('registered'),
      { close: async () => void steps.push(`left, listening: ${strategy.unwrap<any>().listening}`) }
    ),
  };
  const strategy = wireServer({ registry, service: orders });
  const providers = [
    {
      provide: 'slow start',
      useValue: { onApplicationBootstrap: () => steps.push('bootstrapped') },
    },
  ];
  const { app } = await startHttp({ providers }, async (hybrid) => {
    hybrid.connectMicroservice({ strategy });
    bindWireLifecycle(hybrid);
    await hybrid.startAllMicroservices();
    await clientOf(portOf(strategy)).connect();
  });
  await app.close();
  expect(steps).toEqual(['bootstrapped', 'registered', 'left, listening: true']);
});

test('a consumer sees only its group and version, and is told what else there is', async () => {
  const registry = newRegistry();
  const variants = [{ group: 'eu', version: '1' }, { group: 'eu', version: '2' }, {}];
  const providers = await Promise.all(
    variants.map((variant) => startProbe({ registry, service: { ...orders, ...variant } })),
  );
  await until(async () => (await registry.list()).length === 3);
  const client = clientOf(undefined, { registry, service: { ...orders, ...variants[1] } });
  await repeat(30, 3, () => client.call('count'));
  expect(providers.map(({ probe }) => probe.runs.length)).toEqual([0, 30, 0]);

  const failureFor = (service: any) =>
    clientOf(undefined, { registry, service, connectTimeoutMs: 700 }).failure('count');
  const { message, outcome } = await failureFor({ ...orders, group: 'us', version: '2' });
  expect(outcome).toBe('not-run');
  for (const part of [
    'service "orders" (group "us", version "2")',
    'group "eu", version "1"',
    'no group, no version',
  ])
    expect(message).toContain(part);
  expect((await failureFor({ name: 'odrers' })).message).toContain('nor any other under that name');
});

test('a consumer keeps its providers while the registry is down', async () => {
  const own = await RedisServer.start();
  onTestFinished(() => own.close());
  const where = { registry: new RedisRegistry(own.connect(), { timeoutMs: 200 }), service: orders };
  await startProbe(where);
  const client = clientOf(undefined, where);
  await hasReady(client, 1);
  await own.kill();
  await until(() => logs.some((line) => line.includes('Could not read the registry')));
  expect(await client.call('count')).toBe(1);
  expect(
    (await clientOf(undefined, { ...where, connectTimeoutMs: 100 }).failure('count')).message,
  ).toContain('the registry has not answered');
});

test('an empty list leaves working providers in use; a removed provider finishes its calls and gets no more', async () => {
  const [old, fresh] = [await startProbe(), await startProbe()];
  const { set, options } = manualRegistry();
  const client = clientOf(undefined, options);
  set(old);
  await client.connect();
  set();
  const running = client.call('hold');
  await until(() => old.probe.runs.length === 1);
  set(fresh);
  await client.call('count');
  const closed = new Promise((resolve) => client.on('close', resolve));
  old.probe.gate.open();
  expect([await running, await closed, fresh.probe.runs.length]).toEqual([1, old.address, 1]);
});

test('an instance that cannot be used is logged', async () => {
  const { set, options } = manualRegistry();
  set({ port: NaN });
  expect([await clientOf(undefined, options).ping(), logs]).toEqual([
    [],
    [expect.stringContaining('without a valid name')],
  ]);
});

test('weights reach the balancer, and a standby gets calls only when it is alone', async () => {
  const providers = [await startProbe(), await startProbe(), await startProbe()];
  const { set, options } = manualRegistry();
  set(...providers.map(({ port }, index) => ({ port, weight: [3, 1, 0][index] })));
  const client = clientOf(undefined, { ...options, balancer: 'round-robin' });
  await client.ping();
  await repeat(40, 1, () => client.call('count'));
  await Promise.all([providers[0].app.close(), providers[1].app.close()]);
  await client.call('count');
  expect(providers.map(({ probe }) => probe.runs.length)).toEqual([30, 10, 1]);
});

test('a hash key keeps to one provider from every client, and a broken balancer fails its call', async () => {
  const providers = [await startProbe(), await startProbe(), await startProbe()];
  const addresses = providers.map(({ address }) => address);
  for (const list of [addresses.join('; '), addresses.toReversed()]) {
    const client = clientOf(undefined, { addresses: list, balancer: 'consistent-hash' });
    await client.ping();
    await repeat(60, 4, (hashKey) => client.call('count', hashKey, { hashKey }));
  }
  const keySets = providers.map(({ probe }) => new Set(probe.runs).size);
  expect([keySets.reduce((a, b) => a + b), keySets.includes(0)]).toEqual([60, false]);
  for (const pick of [() => undefined, ([first]: any) => ({ ...first })]) {
    const broken = clientOf(undefined, { addresses, balancer: { pick } });
    await broken.ping();
    expect(await broken.failure('count')).toMatchObject({ code: 'INTERNAL', outcome: 'not-run' });
  }
});

test('a consumer finds providers by DNS', async () => {
  const { records, servers } = await startDns();
  const { port } = await startProbe();
  const reply = clientOf(undefined, {
    registry: new DnsRegistry({ servers, port, refreshMs: 20 }),
    service: orders,
  }).call('count');
  records.add({ type: 'A', name: 'orders', data: HOST });
  expect(await reply).toBe(1);
});

test('a provider that stops answering is ejected and probed back in; errors of handlers do not count', async () => {
  const [flaky, steady] = [await startProbe(), await startProbe()];
  const relay = await relayTo(flaky.port);
  const ejections = record('nestwire:ejection');
  const client = clientOf(undefined, {
    addresses: [relay.address, steady.address],
    balancer: 'round-robin',
  });
  await client.ping();
  await repeat(30, 1, () => client.failure('fail', { statusCode: 503 }));
  expect(ejections).toEqual([]);

  const thaw = gate();
  relay.tamper = (chunk) => thaw.opened.then(() => chunk);
  await until(() =>
    client.call('echo', 0, { timeoutMs: 100 }).then(
      () => false,
      () => ejections.length > 0,
    ),
  );
  await repeat(20, 1, () => client.call('echo'));
  expect(await client.ping()).toMatchObject([
    { state: 'unresponsive' },
    { state: 'ready', latencyMs: expect.any(Number) },
  ]);
  thaw.open();
  await until(() => ejections.length === 2);
  expect(ejections).toEqual(
    ['ejected', 'restored'].map((state) => ({ state, address: relay.address })),
  );
  await repeat(2, 1, () => client.call('count', 'back'));
  expect(flaky.probe.runs).toContain('back');
});

test('the last provider is never ejected', async () => {
  const relay = await relayTo((await startProbe()).port);
  const ejections = record('nestwire:ejection');
  const client = clientOf(relay.port);
  await client.connect();
  relay.tamper = () => undefined;
  await repeat(10, 10, () => client.failure('echo', 0, { timeoutMs: 20 }));
  expect(ejections).toEqual([]);
});

async function startFleet(delays: number[]) {
  await redis.admin.flushall();
  const ledger = createLedger();
  const launch = (name: string, delayMs = 5) =>
    spawnProvider({
      name,
      delayMs,
      ledger: ledger.path,
      isRegistered: true,
      redisPort: redis.port,
    });
  const providers = await Promise.all(delays.map((delayMs, index) => launch(`p${index}`, delayMs)));
  const registry = new RedisRegistry(redis.connect());
  const client = clientOf(undefined, { registry, service: { name: 'work' }, retries: 0 });
  await hasReady(client, delays.length);
  return { ledger, launch, providers, registry, client };
}

test('a rolling restart of three providers under load loses no call and no event', async () => {
  const { ledger, launch, providers, client } = await startFleet([5, 5, 5]);
  let isDone = false;
  let sent = 0;
  const work = async () => {
    while (!isDone && sent < 500_000)
      await Promise.all([
        client.call('work', { id: sent++ }),
        client.tell('work later', { id: sent++ }),
      ]);
  };
  const load = Promise.all(Array.from({ length: 8 }, work));
  const roll = async () => {
    await until(() => ledger.read().length > 300);
    for (const [index, { child }] of providers.entries()) {
      await stop(child, 'SIGTERM');
      await launch(`new${index}`);
      await until(() => ledger.read().some(([, name]) => name === `new${index}`));
    }
  };
  await Promise.all([load, roll().finally(() => (isDone = true))]);
  const runs = ledger.read();
  expect([runs.length, new Set(runs.map(([id]) => id)).size]).toEqual([sent, sent]);
  expect(new Set(runs.map(([, name]) => name)).size).toBe(6);
});

test('a killed provider fails only the calls that it held, and its lease expires', async () => {
  const { ledger, providers, registry, client } = await startFleet([0, 0, 0]);
  const results = Promise.allSettled(
    Array.from({ length: 60 }, (_, id) => client.call('work', { id, ms: 2000 })),
  );
  await until(() => ledger.read().length === 60);
  providers[0].child.kill('SIGKILL');
  await Promise.all([
    once(providers[0].child, 'exit'),
    new Promise((resolve) => client.on('close', resolve)),
  ]);
  await repeat(100, 10, () => client.call('echo'));

  const failed = (await results).flatMap((result, id) =>
    result.status === 'rejected' ? [[id, result.reason.outcome]] : [],
  );
  expect(failed).toEqual(
    ledger
      .read()
      .filter(([, name]) => name === 'p0')
      .map(([id]) => [Number(id), 'unknown']),
  );
  expect(failed.length).toBeGreaterThan(0);
  await until(async () => (await registry.list('work')).length === 2);
});

test('a provider ten times slower gets far less traffic', async () => {
  const { ledger, client } = await startFleet([200, 20, 20]);
  await repeat(1200, 24, (id) => client.call('work', { id }));
  expect(ledger.read().filter(([, name]) => name === 'p0').length).toBeLessThan(1200 / 3 / 2.5);
});
