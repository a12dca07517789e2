// What a half-finished move from Transport.TCP is told at start-up.
import { createServer } from 'node:net';
import { NestFactory } from '@nestjs/core';
import { EventPattern, MessagePattern, Transport } from '@nestjs/microservices';
import { WIRE_TRANSPORT, WireServer } from 'nestwire';
import { describe, expect, onTestFinished, test } from 'vitest';
import { instanceDecorator, instrumentApps } from '../auth/instrument.js';
import {
  clientOf,
  controllerOf,
  logs,
  moduleOf,
  portOf,
  startHttp,
  startProvider,
  wireServer,
} from '../support/apps.js';
import { freePort, HOST, listen } from '../support/ports.js';

const boundTo = (transport: any, names = ['pay'], Pattern: any = MessagePattern) =>
  controllerOf(Object.fromEntries(names.map((name) => [name, () => name])), (name) =>
    Pattern(name, transport),
  );
// Nest 10 takes a port of 0 for its default, 3000.
const stockPort = await freePort();
const stock = () => ({ transport: Transport.TCP, options: { host: HOST, port: stockPort } });

/** Each of `transports` gives the options of one microservice, at the moment that it is connected. */
const startHybrid = (controllers: any[], ...transports: (() => object)[]) =>
  startHttp({ controllers }, (app) => {
    for (const transport of transports) app.connectMicroservice(transport());
    return app.startAllMicroservices();
  });
const wire = () => ({ strategy: wireServer() });

describe('a handler that is bound to Transport.TCP', () => {
  // It comes first, so that Nest binds the stock server before any patch is installed.
  test.each([
    ['before', [stock, wire]],
    ['after', [wire, stock]],
  ])('is no mistake if a stock server is connected %s the WireServer', async (_, transports) => {
    await startHybrid([boundTo(Transport.TCP)], ...transports);
    expect(logs).toEqual([]);
  });

  test('is named, and the app starts', async () => {
    const controllers = [boundTo(Transport.TCP), boundTo(undefined, ['echo'])];
    const { port } = await startProvider({ controllers });
    expect(logs).toEqual([
      expect.stringMatching(/^Handlers\.pay is bound to Transport\.TCP.*WIRE_TRANSPORT/),
    ]);
    expect(await clientOf(port).call('echo')).toBe('echo');
  });

  test('is named in a hybrid app with no stock server, events too, up to five', async () => {
    await startHybrid([boundTo(Transport.TCP, 'a b c d e f g'.split(' '), EventPattern)], wire);
    expect(logs).toEqual([expect.stringMatching(/^Handlers\.a, .*\.e and 2 more are bound to/)]);
  });

  test("is no mistake if the server has taken that transport's id", async () => {
    await startProvider({ controllers: [boundTo(Transport.TCP)] }, {}, (_, server) =>
      server.setTransportId(Transport.TCP),
    );
    expect(logs).toEqual([]);
  });

  test('is not confused with one that is bound to another transport', async () => {
    await startProvider({ controllers: [boundTo(WIRE_TRANSPORT), boundTo(Transport.KAFKA)] });
    expect(logs).toEqual([]);
  });
});

describe('options that are left beside the strategy', () => {
  async function startWith(strategy: object, options: object) {
    const app = await NestFactory.createMicroservice(moduleOf({}), { strategy, options } as any);
    onTestFinished(() => app.close());
    await app.listen();
  }

  test('are named, with where the server does listen', async () => {
    const port = await freePort();
    const server = wireServer({ port });
    await startWith(server, { port: 4000, host: 'orders.internal', tlsOptions: {} });
    expect(logs).toEqual([
      expect.stringContaining(
        `options.port (4000) and options.host (orders.internal) and options.tlsOptions beside "strategy", so this server listens on ${HOST}:${port}, without TLS.`,
      ),
    ]);
    expect(portOf(server)).toBe(port);
  });

  test('are named in a hybrid app, for the WireServer alone', async () => {
    await startHybrid([], stock, () => ({ ...wire(), options: { port: '4000' } }));
    expect(logs).toEqual([expect.stringContaining('Nest ignores options.port (4000) beside')]);
  });

  test("are named even if the server's own port is taken", async () => {
    const other = createServer();
    onTestFinished(() => void other.close());
    const server = wireServer({ port: await listen(other) });
    await expect(startWith(server, { port: 4000 })).rejects.toThrow('EADDRINUSE');
    expect(logs).toContainEqual(expect.stringContaining('options.port (4000)'));
  });

  test('are no mistake if the server has been given the same', async () => {
    const port = await freePort();
    await startWith(wireServer({ port }), { host: HOST, port: String(port) });
    expect(logs).toEqual([]);
  });
});

// Releases of Nest that have no `instrument` option ignore it, and give the server itself.
test('both mistakes are named if the server is a provider of an instrumented app', async () => {
  instrumentApps(instanceDecorator(() => false));
  const providers = [{ provide: WireServer, useFactory: () => wireServer() }];
  await startHttp({ controllers: [boundTo(Transport.TCP)], providers }, (app) => {
    app.connectMicroservice({ strategy: app.get(WireServer), options: { port: 4000 } });
    return app.startAllMicroservices();
  });
  expect(logs).toEqual([
    expect.stringContaining('options.port (4000)'),
    expect.stringContaining('Handlers.pay is bound to Transport.TCP'),
  ]);
});
