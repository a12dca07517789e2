import { connect } from 'node:net';
import { Controller } from '@nestjs/common';
import { ClientTCP, MessagePattern, RpcException, ServerTCP } from '@nestjs/microservices';
import { NestFactory } from '@nestjs/core';
import { Idempotent } from 'nestwire';
import { WireAuthModule } from 'nestwire/auth';
import { firstValueFrom, lastValueFrom, toArray } from 'rxjs';
import { expect, onTestFinished, test } from 'vitest';
import { clientOf, logs, moduleOf, startProbe, startProvider } from '../support/apps.js';
import { makeCertificate } from '../support/certificates.js';
import { freePort, HOST } from '../support/ports.js';
import { ProbeController } from '../support/probe.controller.js';
import { SECRET, tokenFor } from '../support/tokens.js';
import { errorOf, until } from '../support/waiting.js';

// The same is done with Nest 11's client in test/package.

@Controller()
class OddsController {
  runs = 0;
  @MessagePattern({ cmd: 'odd', v: 1 }) byObject() {
    return 'object';
  }
  @MessagePattern('nothing') nothing() {}
  @MessagePattern('crash') crash() {
    throw new Error('secret');
  }
  @MessagePattern('string error') stringError() {
    throw new RpcException('Plain');
  }
  @MessagePattern('once') @Idempotent() once() {
    return { run: ++this.runs, at: new Date(0) };
  }
}

const controllers = [ProbeController, OddsController];

function stockClient(port: number, metadata?: object, options = {}) {
  const client = new ClientTCP({ host: HOST, port, ...options });
  client.setOnDispatchHook((packet) => (packet.metadata = metadata as never));
  onTestFinished(() => client.close());
  const collect = (pattern: unknown, data: unknown = 0) =>
    lastValueFrom(client.send(pattern, data).pipe(toArray()));
  return { client, collect };
}

test('a stock client gets the same from a WireServer as from Transport.TCP', async () => {
  const port = await freePort();
  const stock = await NestFactory.createMicroservice(moduleOf({ controllers }), {
    strategy: new ServerTCP({ host: HOST, port }),
  });
  onTestFinished(() => stock.close());
  await stock.listen();
  const wire = await startProvider({ controllers }, { acceptNestTcp: true });
  const calls: [unknown, unknown?][] = [
    ['echo', { text: 'żółć 🦊 # 12#', at: new Date(0), bytes: Buffer.of(1) }],
    ['echo', '🦊'.repeat(200_000)],
    ['echo', false],
    ['range', 3],
    ['range', 0],
    [{ v: 1, cmd: 'odd' }],
    ['nothing'],
    ['crash'],
    ['string error'],
    ['fail', { statusCode: 409, reason: 'taken' }],
    ['missing'],
  ];
  const [expected, actual] = await Promise.all(
    [port, wire.port].map((each) => {
      const { collect } = stockClient(each);
      return Promise.allSettled(calls.map((call) => collect(...call)));
    }),
  );
  expect(actual).toEqual(expected);
  expect(await clientOf(wire.port).call('echo', 1n)).toBe(1n);
});

test('events and metadata arrive, over TLS too', async () => {
  const tls = await makeCertificate('provider');
  const { port, probe } = await startProbe({ acceptNestTcp: true, tls });
  const { client, collect } = stockClient(
    port,
    { TraceParent: 'ż', nested: { a: 1 } },
    { tlsOptions: { ca: tls.cert } },
  );
  await lastValueFrom(client.emit('note', 'żółć'));
  expect(await collect('headers')).toEqual([{ traceparent: 'ż', nested: '{"a":1}' }]);
  expect(probe.events).toEqual(['żółć']);
});

test('the same guards and keys apply, whichever client came first', async () => {
  const { port } = await startProvider(
    { controllers, imports: [WireAuthModule.forRoot({ secret: SECRET })] },
    { acceptNestTcp: true },
  );
  const headers = { authorization: tokenFor('a'), 'idempotency-key': 'k' };
  expect(await errorOf(stockClient(port).collect('once'))).toEqual({
    statusCode: 401,
    error: 'Unauthorized',
    message: 'A bearer token is required.',
  });
  await clientOf(port, { headers }).call('once', 0);
  expect(await stockClient(port, headers).collect('once')).toEqual([
    { run: 1, at: new Date(0).toISOString() },
  ]);
});

test('the same limits apply, each to its own call', async () => {
  const { collect } = stockClient(
    (await startProbe({ acceptNestTcp: true, maxMessageBytes: 1000 })).port,
  );
  const deep = JSON.parse(`${'['.repeat(200)}${']'.repeat(200)}`);
  const calls = [
    collect('echo', 'x'.repeat(2000)),
    collect('echo', 'x'.repeat(500_000)),
    collect('text', 2000),
    collect('echo', deep),
  ];
  const reasons = [
    'request is 2002 bytes',
    'over the limit of 1000',
    'reply is 2002 bytes',
    'deeper than 128',
  ];
  expect(await Promise.all(calls.map(errorOf))).toEqual(
    reasons.map((reason) => ({ status: 'error', message: expect.stringContaining(reason) })),
  );
  expect(await collect('echo', 1)).toEqual([1]);
});

test("a stock client's burst waits in its socket, and loses no event", async () => {
  const { port, probe } = await startProbe({ acceptNestTcp: true, maxConcurrentCalls: 10 });
  const { client, collect } = stockClient(port);
  const first = collect('hold');
  for (let index = 0; index < 3000; index++) client.emit('note.slow', index);
  await until(() => probe.runs.length === 1);
  probe.gate.open();
  await Promise.all([first, until(() => probe.events.length === 3000)]);
  expect(logs).toEqual([]);
});

test('a stock client may idle, but not in the middle of a message', async () => {
  const { port } = await startProbe({ acceptNestTcp: true, heartbeatMs: 40 });
  const { client, collect } = stockClient(port);
  await collect('echo');
  const socket = client.unwrap();
  const stalled = connect(port, HOST).on('error', () => undefined);
  stalled.resume().write('500#{"pat');
  await new Promise((resolve) => stalled.on('close', resolve));
  await collect('echo');
  expect(client.unwrap()).toBe(socket);
});

test("a stock client's disconnect tears its streams down, and closing finishes its calls", async () => {
  const { app, port, probe } = await startProbe({ acceptNestTcp: true, gracePeriodMs: 20_000 });
  const leaver = stockClient(port).client;
  await firstValueFrom(leaver.send('endless', [1]));
  leaver.close();
  await until(() => probe.teardowns === 1);

  const { collect } = stockClient(port);
  const running = collect('hold');
  await until(() => probe.runs.length === 2);
  const closed = app.close();
  await until(() => !app.unwrap<any>().listening);
  expect(await errorOf(collect('count'))).toEqual({
    status: 'error',
    message: 'The provider is closing.',
  });
  probe.gate.open();
  expect([await running, await closed]).toEqual([[2], undefined]);
});

test('without the option, the log line names it', async () => {
  await errorOf(stockClient((await startProbe()).port).collect('echo'));
  expect(logs).toContainEqual(expect.stringContaining('acceptNestTcp: true'));
});

test('a stock client that leaves with calls waiting behind its limit is noticed', async () => {
  const { port, probe } = await startProbe({
    acceptNestTcp: true,
    maxConcurrentCalls: 2,
    heartbeatMs: 100,
  });
  const { client } = stockClient(port);
  for (let count = 0; count < 2; count++)
    client.send('endless', []).subscribe({ error: () => undefined });
  await until(() => probe.runs.length === 2);
  await lastValueFrom(client.emit('note', 'waiting'));
  client.close();
  await until(() => probe.teardowns === 2);
  expect(await clientOf(port).call('echo', 1)).toBe(1);
});
