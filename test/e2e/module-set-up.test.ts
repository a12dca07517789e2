// `WireModule.forRoot` in the less usual kinds of app, and beside an earlier release of nestwire.
import { type ModuleMetadata, Scope } from '@nestjs/common';
import { LazyModuleLoader, NestFactory } from '@nestjs/core';
import { Test } from '@nestjs/testing';
import { WireModule, WireServer } from 'nestwire';
import { connectInMemory } from 'nestwire/testing';
import { expect, it, onTestFinished } from 'vitest';
import { controllerOf, logs, moduleOf, startProvider, wireServer } from '../support/apps.js';
import { HOST } from '../support/ports.js';

const server = { host: HOST, port: 0 };
const controllers = [controllerOf({ get: () => 1 })];

it('refuses options that depend on a request-scoped provider', async () => {
  const tenant: ModuleMetadata = {
    providers: [{ provide: 'TENANT', scope: Scope.REQUEST, useFactory: () => 'north' }],
    exports: ['TENANT'],
  };
  const options = { imports: [moduleOf(tenant)], inject: ['TENANT'], useFactory: () => ({}) };
  const imports = [WireModule.forRootAsync(options)];
  await expect(startProvider({ imports, controllers })).rejects.toThrow(/request-scoped/);
});

it('lets an app be previewed', async () => {
  const root = moduleOf({ imports: [WireModule.forRoot()], controllers });
  const app = await NestFactory.create(root, { preview: true });
  onTestFinished(() => app.close());
  expect(() => app.connectMicroservice({ strategy: wireServer() })).not.toThrow();
});

it('refuses to be loaded lazily, when the handlers have been bound without it', async () => {
  const { app } = await startProvider({ controllers });
  const lazy = moduleOf({ imports: [WireModule.forRoot()] });
  await expect(app.get(LazyModuleLoader).load(() => lazy)).rejects.toThrow(/lazily/);
});

it('does not miss its server in a script or the REPL, which cannot listen', async () => {
  const root = moduleOf({ imports: [WireModule.forRoot({ server })] });
  await (await NestFactory.createApplicationContext(root)).close();
  expect(logs).toEqual([]);
});

it("leaves a test's mock of the server alone", async () => {
  const testing = await Test.createTestingModule({ imports: [WireModule.forRoot({ server })] })
    .overrideProvider(WireServer)
    .useValue({ forgetKey: async () => 'mocked' })
    .compile();
  onTestFinished((await connectInMemory(testing)).close);
  expect(await testing.get(WireServer).forgetKey('get', 'k')).toBe('mocked');
});
