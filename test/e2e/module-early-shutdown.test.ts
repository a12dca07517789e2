// A shutdown that comes while the app is starting, as when a rollout is called off. Nest goes on starting it.
import type { Server } from 'node:net';
import type { INestApplicationContext, ModuleMetadata } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Test } from '@nestjs/testing';
import { type Registry, WireModule, type WireServer } from 'nestwire';
import type { Database } from 'nestwire/sql';
import { connectInMemory } from 'nestwire/testing';
import { expect, it, onTestFinished, vi } from 'vitest';
import {
  clientOf,
  controllerOf,
  logs,
  moduleOf,
  portOf,
  startProvider,
  wireServer,
} from '../support/apps.js';
import { gate } from '../support/waiting.js';

type Make = (
  metadata: ModuleMetadata,
  strategy: WireServer,
) => Promise<{ app: INestApplicationContext; start: () => Promise<unknown> }>;

const pure: Make = async (metadata, strategy) => {
  const app = await NestFactory.createMicroservice(moduleOf(metadata), { strategy });
  return { app, start: () => app.listen() };
};

const hybrid: Make = async (metadata, strategy) => {
  const app = await NestFactory.create(moduleOf(metadata));
  app.connectMicroservice({ strategy });
  return { app, start: () => app.init().then(() => app.startAllMicroservices()) };
};

it.each([
  ['a pure app', pure],
  ['a hybrid app', hybrid],
])('%s that closes during onModuleInit opens no port, and does not register', async (_, make) => {
  const [isConnecting, isConnected] = [gate(), gate()];
  function onModuleInit() {
    isConnecting.open();
    return isConnected.opened;
  }
  const handle = { close: async () => undefined };
  const register = vi.fn(() => handle);
  const registry: Registry = { watch: () => handle, register };
  const strategy = wireServer({ registry, service: { name: 'orders' } });
  onTestFinished(() => strategy.close());
  const ended = () => Promise.reject(new Error('The pool has ended.'));
  const database = { dialect: 'postgres', poolSize: 2, transaction: ended, query: ended };
  const { app, start } = await make(
    {
      imports: [WireModule.forRoot({ database: database as Database })],
      controllers: [controllerOf({ total: () => 42 })],
      providers: [{ provide: 'POOL', useValue: { onModuleInit } }],
    },
    strategy,
  );

  const started = start();
  await isConnecting.opened;
  await app.close();
  isConnected.open();
  await started;

  expect(strategy.unwrap<Server>().listening).toBe(false);
  expect(register).not.toHaveBeenCalled();
  expect(logs).toEqual([expect.stringContaining('that server stays closed')]);
});

it('a server that has listened can listen again after its app has closed', async () => {
  const { app, server } = await startProvider({
    imports: [WireModule.forRoot()],
    controllers: [controllerOf({ total: () => 42 })],
  });
  await app.close();
  await app.listen();
  expect(await clientOf(portOf(server)).call('total')).toBe(42);
});

it('one compiled testing module serves one app after another, each with a new server', async () => {
  const module = await Test.createTestingModule({
    imports: [WireModule.forRoot()],
    controllers: [controllerOf({ total: () => 42 })],
  }).compile();
  await (await connectInMemory(module)).close();

  const { client, close } = await connectInMemory(module);
  onTestFinished(close);
  expect(await client.call('total')).toBe(42);
});
