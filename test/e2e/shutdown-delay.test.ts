import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { NestFactory } from '@nestjs/core';
import { ClientsModule, EventPattern } from '@nestjs/microservices';
import { bindWireLifecycle, wireClientOptions, type WireServer } from 'nestwire';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { resolveServerOptions } from '../../packages/transport/server/server-options.js';
import {
  clientOf,
  controllerOf,
  logs,
  moduleOf,
  portOf,
  startHandlers,
  startHttp,
  startProbe,
  startProvider,
  wireServer,
} from '../support/apps.js';
import { HOST } from '../support/ports.js';
import { spawnProvider } from '../support/providers.js';
import { isRefused } from '../support/refused.js';
import { stockClient } from '../support/stock.js';
import { gate, until } from '../support/waiting.js';

/** A sleep of this length lasts until the test ends it, so no test races against the delay. */
const { DELAY_MS, delays } = vi.hoisted(() => ({
  DELAY_MS: 987_654,
  delays: [] as (() => void)[],
}));
vi.mock('node:timers/promises', async (original) => {
  const timers = await original<typeof import('node:timers/promises')>();
  const setTimeout = (ms: number, ...rest: []) =>
    ms === DELAY_MS
      ? new Promise<void>((resolve) => delays.push(resolve))
      : timers.setTimeout(ms, ...rest);
  return { ...timers, setTimeout };
});
beforeEach(() => {
  delays.length = 0;
});

const delayed = { shutdownDelayMs: DELAY_MS };
const delayBegun = (count = 1) => until(() => delays.length === count);
function endDelays() {
  for (const end of delays.splice(0)) end();
}

function listen(server: WireServer) {
  return new Promise((resolve) => server.listen(resolve));
}

/** The options for a registry that notes what it is asked, and removes an entry by calling `remove`. */
function notingRegistry(remove = () => Promise.resolve()) {
  const notes: string[] = [];
  const close = () => {
    notes.push('leave');
    return remove();
  };
  const register = () => {
    notes.push('enter');
    return { close };
  };
  const registry = { register, watch: () => ({ close }) };
  return { notes, options: { registry, service: { name: 'orders' } } };
}

test('a closing provider leaves its registry, serves old, new and stock callers, and then drains', async () => {
  const { notes, options } = notingRegistry();
  const events: unknown[] = [];
  const controllers = [
    controllerOf({ closing: (_, context) => context.closing.aborted }),
    controllerOf({ note: (data) => events.push(data) }, EventPattern),
  ];
  const { app, server, port } = await startProvider(
    { controllers },
    { ...options, ...delayed, acceptNestTcp: true },
    bindWireLifecycle,
  );
  const [old, oldStock] = [clientOf(port), stockClient(port)];
  await Promise.all([old.connect(), oldStock.client.connect()]);
  const statuses: string[] = [];
  server.status.subscribe((status) => statuses.push(status));

  const closed = app.close();
  await delayBegun();
  expect(notes).toEqual(['enter', 'leave']);
  for (const caller of [old, clientOf(port), oldStock, stockClient(port)])
    expect(await caller.collect('closing', 0)).toEqual([false]);
  await old.tell('note', 'late');
  await until(() => events.length === 1);
  expect(await old.ping()).toMatchObject([{ state: 'ready' }]);
  expect(statuses).toEqual(['connected']);

  endDelays();
  await closed;
  expect(await isRefused(port)).toBe(true);
  expect(statuses).toEqual(['connected', 'disconnected']);
  expect(logs).toEqual([]);
});

test('the grace period starts, and running handlers are told, when the delay ends', async () => {
  const { app, port, probe } = await startProbe(
    { ...delayed, gracePeriodMs: 1 },
    bindWireLifecycle,
  );
  const failure = clientOf(port).failure('hold', []);
  const { closing, signal } = await until(() => probe.contexts[0]);
  const closed = app.close();
  await delayBegun();
  await sleep(20);
  expect([closing.aborted, signal.aborted]).toEqual([false, false]);
  endDelays();
  await closed;
  expect([closing.aborted, signal.aborted]).toEqual([true, true]);
  expect((await failure).message).toContain('gracePeriodMs');
});

test("a hybrid app's servers wait side by side, with its HTTP, providers and clients still up", async () => {
  const upstream = await startHandlers({ price: () => 42 });
  const hooks: string[] = [];
  const database = {
    onModuleDestroy: () => hooks.push('destroy'),
    beforeApplicationShutdown: () => hooks.push('before'),
  };
  const prices = wireClientOptions({ host: HOST, port: upstream.port });
  const servers = [wireServer(delayed), wireServer(delayed)];
  const metadata = {
    imports: [ClientsModule.register([{ name: 'PRICES', ...prices }])],
    providers: [{ provide: 'database', useValue: database }],
    controllers: [controllerOf({ quote: (): unknown => app.get('PRICES').send('price', 0) })],
  };
  const { app, request } = await startHttp(metadata, async (made) => {
    bindWireLifecycle(made);
    made.use('/up', (_: unknown, response: any) => response.end('up'));
    for (const strategy of servers) made.connectMicroservice({ strategy });
    await made.startAllMicroservices();
  });

  const closed = app.close();
  await delayBegun(2);
  for (const server of servers) expect(await clientOf(portOf(server)).call('quote')).toBe(42);
  expect(await request('/up')).toMatchObject({ status: 200, body: 'up' });
  expect(hooks).toEqual([]);
  endDelays();
  await closed;
  expect([hooks, logs]).toEqual([['destroy', 'before'], []]);
});

test('without bindWireLifecycle, the server warns at start-up, and still serves out the delay', async () => {
  const { app, client } = await startHandlers({ echo: (data) => data }, delayed);
  expect(logs).toEqual([expect.stringMatching(/shutdownDelayMs.*bindWireLifecycle/)]);
  const closed = app.close();
  await delayBegun();
  expect(await client.call('echo', 1)).toBe(1);
  endDelays();
  await closed;
});

test('a slow registry does not put off the drain, which waits for it', async () => {
  const removal = gate();
  const { options } = notingRegistry(() => removal.opened);
  const { app, port } = await startProbe(
    { ...options, ...delayed, gracePeriodMs: 30_000 },
    bindWireLifecycle,
  );
  const onClosed = vi.fn();
  const closed = app.close().then(onClosed);
  await delayBegun();
  endDelays();
  await until(() => isRefused(port));
  await sleep(20);
  expect(onClosed).not.toHaveBeenCalled();
  removal.open();
  await closed;
  expect(logs).toEqual([]);
});

test.each([
  ['never answers', () => gate().opened, 'before the registry has removed this provider'],
  ['rejects', () => Promise.reject(new Error('Registry down')), 'Registry down'],
  ['throws', () => JSON.parse('Registry down'), 'SyntaxError'],
])('a provider closes, and says so, if its registry %s', async (_, remove, logged) => {
  const { options } = notingRegistry(remove);
  const { app } = await startProbe(
    { ...options, shutdownDelayMs: 1, gracePeriodMs: 20 },
    bindWireLifecycle,
  );
  await app.close();
  expect(logs).toEqual([expect.stringContaining(logged)]);
});

test('with no delay, the drain starts when the registry has answered', async () => {
  const removal = gate();
  const { notes, options } = notingRegistry(() => removal.opened);
  const { app, client } = await startHandlers({ echo: (data) => data }, options);
  const closed = app.close();
  await until(() => notes.includes('leave'));
  expect(await client.call('echo', 1)).toBe(1);
  removal.open();
  await closed;
});

test('a server that is not listening yet, or has failed to, closes with no delay', async () => {
  const { notes, options } = notingRegistry();
  await wireServer(delayed).close();

  const starting = wireServer({ ...options, ...delayed });
  await Promise.all([listen(starting), starting.close()]);
  expect(starting.unwrap<any>().listening).toBe(false);

  const failed = wireServer({ ...delayed, port: (await startProbe()).port });
  expect(await listen(failed)).toMatchObject({ code: 'EADDRINUSE' });
  await failed.close();
  expect(notes).toEqual([]);
});

test('a second close shares the delay, and a listen waits for the close to end', async () => {
  const { notes, options } = notingRegistry();
  const server = wireServer({ ...options, ...delayed });
  server.addHandler('closing', async (_, context) => context.closing.aborted);
  await listen(server);
  const closes = [server.close(), server.close()];
  await delayBegun();
  const listening = listen(server);
  endDelays();
  await Promise.all(closes);
  expect(await listening).toBeUndefined();
  expect(await clientOf(portOf(server)).call('closing')).toBe(false);

  const closed = server.close();
  await delayBegun();
  endDelays();
  await closed;
  expect(notes).toEqual(['enter', 'leave', 'enter', 'leave']);
});

test('an app that becomes ready during the delay does not enter the registry', async () => {
  const { notes, options } = notingRegistry();
  const strategy = wireServer({ ...options, ...delayed });
  const app = await NestFactory.create(moduleOf({}));
  onTestFinished(() => app.close());
  bindWireLifecycle(app);
  app.connectMicroservice({ strategy });
  await app.startAllMicroservices();
  const closed = strategy.close();
  await delayBegun();
  await app.init();
  endDelays();
  await closed;
  expect(notes).toEqual([]);
});

test.each([
  ['a microservice', false],
  ['a hybrid app', true],
])('after SIGTERM, %s serves a new caller, with its providers', async (_, hybrid) => {
  const options = { shutdownDelayMs: String(DELAY_MS) };
  const { child, port } = await spawnProvider({ hybrid, options });
  child.kill('SIGTERM');
  // The signal is handled no later than the first caller's answer, so the second connects after it.
  for (const id of [1, 2])
    expect(await clientOf(port).call('work', { id })).toMatchObject({ id, hadDatabase: true });
});

test('the process exits by itself when the delay and the drain are over', async () => {
  const { child } = await spawnProvider({ options: { shutdownDelayMs: 50 } });
  child.send('close()');
  expect(await once(child, 'exit')).toEqual([0, null]);
});

test('the delay is 0 by default, may be text, and must be a finite duration', () => {
  expect(resolveServerOptions({}).shutdownDelayMs).toBe(0);
  expect(resolveServerOptions({ shutdownDelayMs: '5000' }).shutdownDelayMs).toBe(5000);
  for (const shutdownDelayMs of [-1, Infinity, NaN, '5s', ''])
    expect(() => resolveServerOptions({ shutdownDelayMs })).toThrow('"shutdownDelayMs" must be');
});
