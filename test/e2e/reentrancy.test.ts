import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test, vi } from 'vitest';
import { clientOf, startProbe } from '../support/apps.js';
import { freePort } from '../support/ports.js';
import { relayTo } from '../support/raw-peer.js';
import { until } from '../support/waiting.js';

test('aborting a burst sends none of the calls that were still queued', async () => {
  const { port, probe } = await startProbe({ maxConcurrentCalls: 2 });
  const client = clientOf(port);
  const controller = new AbortController();
  const failures = Array.from({ length: 50 }, () =>
    client.failure('endless', [], { signal: controller.signal }),
  );
  await until(() => probe.runs.length === 2);
  controller.abort();
  expect((await Promise.all(failures)).filter(({ outcome }) => outcome === 'not-run')).toHaveLength(
    48,
  );
  await client.call('echo');
  expect(probe.runs.length).toBe(2);
});

test('cancelling from a close listener does not send queued calls into the dead socket', async () => {
  const { port, probe } = await startProbe({ maxConcurrentCalls: 1 });
  const relay = await relayTo(port);
  const client = clientOf(relay.port);
  const subscription = client.send('endless', []).subscribe();
  const queued = client.call('echo', 'queued');
  client.on('close', () => subscription.unsubscribe());
  await until(() => probe.runs.length === 1);
  relay.cut();
  expect(await queued).toBe('queued');
});

test('closing a client cancels calls that would otherwise wait for a resend', async () => {
  const { port, probe } = await startProbe();
  const client = clientOf(port, { retries: 2, timeoutMs: Infinity });
  const failure = client.failure('endless', []);
  await until(() => probe.runs.length === 1);
  await client.close();
  await until(() => probe.teardowns === 1);
  expect(await failure).toMatchObject({ code: 'CANCELLED', outcome: 'unknown' });
});

test('a connection does not take on the context of the caller that hurried it', async () => {
  const port = await freePort();
  const client = clientOf(port, { connectTimeoutMs: 300 });
  const storage = new AsyncLocalStorage<string>();
  const context = new Promise((resolve) => client.on('connect', () => resolve(storage.getStore())));
  await storage.run('first', () => client.failure('echo'));
  await startProbe({ port });
  await storage.run('second', () => client.ping());
  expect(await context).toBeUndefined();
});

test('a listener that is called while the client starts may use the client', async () => {
  const client = clientOf(await freePort(), { tls: { key: 'x', cert: 'x' }, connectTimeoutMs: 20 });
  const onError = vi.fn(() => void client.connect().catch(() => undefined));
  client.on('error', onError);
  const failure = client.failure('echo');
  expect(onError).toHaveBeenCalledTimes(1);
  await failure;
});
