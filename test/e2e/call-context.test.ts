// What one call puts into its async context is seen by no other.
import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { UseGuards } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { EventPattern } from '@nestjs/microservices';
import { ClsModule, ClsServiceManager } from 'nestjs-cls';
import { Idempotent, MemoryIdempotencyStore, type WireServerOptions } from 'nestwire';
import { finalize, NEVER } from 'rxjs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import {
  clientOf,
  controllerOf,
  moduleOf,
  portOf,
  startHandlers,
  startProvider,
  wireServer,
} from '../support/apps.js';
import { relayTo } from '../support/raw-peer.js';
import { stockClient } from '../support/stock.js';
import { gate, until } from '../support/waiting.js';

const tenants = new AsyncLocalStorage<string>();
const current = () => tenants.getStore() ?? 'none';
const Tenant = UseGuards({
  canActivate(execution) {
    const { tenant } = execution.switchToRpc().getData();
    if (tenant) tenants.enterWith(tenant);
    return true;
  },
});

/** Every third call has a tenant. */
const payloads = (prefix: string, count: number) =>
  Array.from({ length: count }, (_, id) => ({ tenant: id % 3 === 0 ? `${prefix}${id}` : '' }));
const expected = (sent: { tenant: string }[]) => sent.map(({ tenant }) => tenant || 'none');

describe.each<[string, WireServerOptions]>([
  ['by default', {}],
  ['with shedLoad', { shedLoad: true }],
])('%s', (_, options) => {
  test.each([
    ['plain calls', () => ({})],
    ['calls with retries', () => ({ retries: 1 })],
    ['keyed calls', (id: string) => ({ idempotencyKey: id })],
  ])('%s on several connections each see only their own tenant', async (_, optionsOf) => {
    const { port } = await startHandlers({ who: [Tenant, Idempotent(), current] }, options);
    for (const round of ['first', 'second']) {
      const bursts = ['a', 'b'].map(async (name) => {
        const [client, sent] = [clientOf(port), payloads(name, 300)];
        const replies = sent.map((data, id) =>
          client.call('who', data, optionsOf(round + name + id)),
        );
        expect(await Promise.all(replies)).toEqual(expected(sent));
      });
      await Promise.all(bursts);
    }
  });

  test('so do events', async () => {
    const seen: string[] = [];
    const handlers = controllerOf({ paid: [Tenant, () => seen.push(current())] }, EventPattern);
    const client = clientOf((await startProvider({ controllers: [handlers] }, options)).port);
    const sent = payloads('a', 600);
    await Promise.all(sent.map((data) => client.tell('paid', data)));
    expect(await until(() => seen.length === sent.length && seen)).toEqual(expected(sent));
  });

  test('so do calls under nestjs-cls', async () => {
    const cls = ClsServiceManager.getClsService();
    const setup = (service: any, execution: any) => {
      const { tenant } = execution.switchToRpc().getData();
      if (tenant) service.set('tenant', tenant);
    };
    const who = () => sleep(1).then(() => cls.get('tenant') ?? 'none');
    const { port } = await startProvider(
      {
        imports: [ClsModule.forRoot({ guard: { mount: true, setup } })],
        controllers: [controllerOf({ who })],
      },
      options,
    );
    const bursts = ['a', 'b'].map(async (name) => {
      const [client, sent] = [clientOf(port), payloads(name, 200)];
      const replies = await Promise.all(sent.map((data) => client.call('who', data)));
      expect(replies).toEqual(expected(sent));
    });
    await Promise.all(bursts);
  });
});

test('so do calls that wait behind large replies', async () => {
  const bytes = Buffer.alloc(8 * 2 ** 20);
  const { client } = await startHandlers({ who: [Tenant, () => ({ tenant: current(), bytes })] });
  await client.call('who', {});
  const sent = payloads('a', 20);
  const replies = sent.map((data) => client.call('who', data).then(({ tenant }) => tenant));
  expect(await Promise.all(replies)).toEqual(expected(sent));
});

test("so do a stock client's calls, when a full provider makes them wait", async () => {
  const { port } = await startHandlers(
    { who: [Tenant, () => sleep(1).then(current)] },
    { acceptNestTcp: true, maxConcurrentCalls: 2 },
  );
  const [{ collect }, sent] = [stockClient(port), payloads('a', 30)];
  const replies = await Promise.all(sent.map((data) => collect('who', data)));
  expect(replies.flat()).toEqual(expected(sent));
});

test('so do resends', async () => {
  const { port } = await startHandlers({ who: [Tenant, Idempotent(), current] });
  const relay = await relayTo(port);
  const client = clientOf(relay.port, { retries: 2 });
  await client.connect();
  relay.once('request', () => 'cut');
  const sent = payloads('a', 6);
  const replies = sent.map((data, id) => client.call('who', data, { idempotencyKey: `${id}` }));
  expect([await Promise.all(replies), relay.connections]).toEqual([expected(sent), 2]);
});

test("a call's abort listeners and finalizers do not see the tenant of another call", async () => {
  const seen: string[] = [];
  const note = () => void seen.push(current());
  const { client } = await startHandlers({
    // The first value ends the deadline, and so sets the timer that all calls share from this context.
    stream: [Tenant, () => sleep(50).then(() => 1)],
    wait: (_, { signal }) => {
      signal.addEventListener('abort', () => (note(), tenants.enterWith('left over')));
      return NEVER.pipe(finalize(() => tenants.getStore() === 'acme' && note()));
    },
  });
  await Promise.all([
    client.call('stream', { tenant: 'acme' }),
    ...[1, 2, 3].map(() => client.failure('wait', 0, { timeoutMs: 200 })),
  ]);
  expect(await until(() => seen.length >= 3 && seen)).toEqual(['none', 'none', 'none']);
});

test("a lease is not renewed in some call's context", async () => {
  const idempotencyStore = new MemoryIdempotencyStore({ leaseMs: 150 });
  const renewedAs = gate<string>();
  vi.spyOn(idempotencyStore, 'renew').mockImplementation(() => renewedAs.open(current()));
  const { client } = await startHandlers(
    { pay: [Tenant, Idempotent(), () => renewedAs.opened] },
    { idempotencyStore },
  );
  expect(await client.call('pay', { tenant: 'acme' }, { idempotencyKey: 'k' })).toBe('none');
});

test('handlers see the context in which the app was told to listen', async () => {
  const strategy = wireServer();
  const root = moduleOf({ controllers: [controllerOf({ who: current })] });
  const app = await NestFactory.createMicroservice(root, { strategy });
  onTestFinished(() => app.close());
  await tenants.run('whole app', () => app.listen());
  expect(await clientOf(portOf(strategy)).call('who')).toBe('whole app');
});
