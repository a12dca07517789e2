import { inspect } from 'node:util';
import { Controller, Get } from '@nestjs/common';
import { MessagePattern } from '@nestjs/microservices';
import { SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import Sqlite from 'libsql';
import { Idempotent, type SqlQuery, WireError } from 'nestwire';
import { instrumentWire } from 'nestwire/otel';
import { KeyTable } from 'nestwire/sql';
import { NEVER } from 'rxjs';
import { expect, onTestFinished, test } from 'vitest';
import {
  clientOf,
  startHandlers,
  startHttp,
  startProbe,
  startProvider,
  TestClient,
} from '../support/apps.js';
import { record } from '../support/channels.js';
import { HOST } from '../support/ports.js';
import { relayTo } from '../support/raw-peer.js';
import { startTracing } from '../support/tracing.js';
import { gate, until } from '../support/waiting.js';

const exporter = startTracing();

class Reader extends MetricReader {
  async onShutdown() {}
  async onForceFlush() {}
}

function instrument() {
  const reader = new Reader();
  exporter.reset();
  const instrumentation = instrumentWire({
    meterProvider: new MeterProvider({ readers: [reader] }),
  });
  onTestFinished(() => instrumentation.disable());
  const points = async (name: string) =>
    (await reader.collect()).resourceMetrics.scopeMetrics[0]?.metrics.find(
      ({ descriptor }) => descriptor.name === name,
    )?.dataPoints;
  const spans = (count: number) =>
    until(() =>
      exporter.getFinishedSpans().length >= count ? exporter.getFinishedSpans() : undefined,
    );
  /** Every series that a provider's metrics have. */
  const serverSeries = async () =>
    (await reader.collect()).resourceMetrics.scopeMetrics[0].metrics
      .filter(({ descriptor }) => descriptor.name.includes('.server.'))
      .flatMap(({ descriptor, dataPoints }) =>
        dataPoints.map(({ attributes }) => `${descriptor.name} ${JSON.stringify(attributes)}`),
      );
  return { instrumentation, points, spans, serverSeries };
}

@Controller()
class HopController {
  constructor(private readonly next: TestClient) {}

  @Get()
  gateway() {
    return trace
      .getTracer('test')
      .startActiveSpan('GET /', (span) => this.next.call('hop').finally(() => span.end()));
  }

  @MessagePattern('hop')
  hop() {
    return this.next.call('headers');
  }
}

const hopTo = (port: number) => ({
  controllers: [HopController],
  providers: [{ provide: TestClient, useValue: clientOf(port) }],
});

test("a wildcard handler's spans and metrics go by its own pattern", async () => {
  const { spans, points } = instrument();
  const { client } = await startHandlers({ 'order.*': () => 1 }, { wildcards: true });
  await Promise.all([client.call('order.1'), client.call('order.2')]);
  const served = (await spans(4)).filter(({ kind }) => kind === SpanKind.SERVER);
  expect(served.map(({ name }) => name)).toEqual(['order.*', 'order.*']);
  expect(await points('rpc.server.call.duration')).toMatchObject([
    { attributes: { 'rpc.method': 'order.*' }, value: { count: 2 } },
  ]);
});

test("a missed deadline is an error in the provider's span and metric, and a cancel is none", async () => {
  const { spans, points } = instrument();
  const { client } = await startHandlers({ late: () => NEVER, left: () => NEVER });
  await client.connect();
  // The provider is not told of this limit, so only the CANCEL can say that it has passed.
  await client.failure('late', null, { attemptTimeoutMs: 50 });
  client.send('left', null).subscribe().unsubscribe();
  const served = (await spans(4)).filter(({ kind }) => kind === SpanKind.SERVER);
  expect(served.map(({ name, status }) => [name, status.code])).toEqual([
    ['late', SpanStatusCode.ERROR],
    ['left', SpanStatusCode.UNSET],
  ]);
  const durations = await points('rpc.server.call.duration');
  for (const [late, left] of [served, durations!]) {
    expect(late.attributes['error.type']).toBe('DEADLINE_EXCEEDED');
    expect(left.attributes['rpc.status_code']).toBe('CANCELLED');
    expect(left.attributes['error.type']).toBeUndefined();
  }
});

test("no text of a caller's makes a new series on the provider", async () => {
  const { points, serverSeries } = instrument();
  const database = new Sqlite(':memory:');
  onTestFinished(() => void database.close());
  const query: SqlQuery = (sql, params) => database.prepare(sql).all(params);
  const keyTable = new KeyTable({ dialect: 'sqlite' });
  await keyTable.create(query);
  const { port } = await startHandlers(
    {
      'store.*': [Idempotent(), () => 1],
      'table.*': [
        Idempotent({ keyTable }),
        (_, context) => {
          database.exec('BEGIN');
          return context.once(query, () => 1).finally(() => database.exec('COMMIT'));
        },
      ],
      'resent.*': () => 1,
      'fail.*': (code) => Promise.reject(new WireError({ code, message: 'No.' })),
    },
    { wildcards: true },
  );
  const relay = await relayTo(port);
  const client = clientOf(relay.port, { retries: 1 });
  const callWith = async (text: string) => {
    for (const name of ['store', 'store', 'table', 'table'])
      await client.call(`${name}.${text}`, 0, { idempotencyKey: text });
    relay.once('reply', () => 'cut');
    await client.call(`resent.${text}`);
    await client.failure(`fail.${text}`, text);
    await client.failure(text);
    await until(async () =>
      (await points('nestwire.server.active_calls'))!.every(({ value }) => value === 0),
    );
    return serverSeries();
  };
  const series = await callWith('alpha');
  expect(await callWith('beta')).toEqual(series);
  expect(series.join()).not.toContain('alpha');
  expect(await points('nestwire.server.replays')).toMatchObject([
    { value: 2, attributes: { 'rpc.method': 'store.*', 'nestwire.by': 'idempotency-key' } },
    { value: 2, attributes: { 'rpc.method': 'table.*', 'nestwire.by': 'idempotency-key' } },
    { value: 2, attributes: { 'rpc.method': 'resent.*', 'nestwire.by': 'call-id' } },
  ]);
});

test("a server's span has the start of the caller's pattern, if its method is not that", async () => {
  const { spans } = instrument();
  const { client } = await startHandlers({ get: () => 1, 'order.*': () => 1 }, { wildcards: true });
  const long = 'x'.repeat(255);
  for (const pattern of ['get', 'order.42']) await client.call(pattern);
  for (const pattern of ['made up', `${long}😀 and more`]) await client.failure(pattern);
  await client.tell('unheard 😀');
  const methodsOf = async (wanted: SpanKind) =>
    (await spans(10))
      .filter(({ kind }) => kind === wanted)
      .map(({ attributes }) => [attributes['rpc.method'], attributes['rpc.method_original']]);
  expect(await methodsOf(SpanKind.SERVER)).toEqual([
    ['get', undefined],
    ['order.*', 'order.42'],
    ['_OTHER', 'made up'],
    ['_OTHER', `${long}\uFFFD`],
    ['_OTHER', 'unheard 😀'],
  ]);
  expect((await methodsOf(SpanKind.CLIENT)).filter(([, original]) => original)).toEqual([]);
});

test('a gateway, a provider and a second provider share one trace', async () => {
  const { spans } = instrument();
  const last = await startProbe();
  const { request } = await startHttp(hopTo((await startProvider(hopTo(last.port))).port));
  const { body } = await request('/');

  const all = await spans(5);
  const chain = [all.find(({ parentSpanContext }) => !parentSpanContext)!];
  while (chain.length < 5)
    chain.push(
      all.find((span) => span.parentSpanContext?.spanId === chain.at(-1)!.spanContext().spanId)!,
    );
  expect(chain.map(({ name, kind }) => `${SpanKind[kind]} ${name}`)).toEqual([
    'INTERNAL GET /',
    'CLIENT hop',
    'SERVER hop',
    'CLIENT headers',
    'SERVER headers',
  ]);
  expect(new Set(all.map((span) => span.spanContext().traceId)).size).toBe(1);
  expect(body.traceparent).toBe(
    `00-${chain[0].spanContext().traceId}-${chain[3].spanContext().spanId}-01`,
  );
  expect(chain[3].attributes).toMatchObject({
    'rpc.system.name': 'nestwire',
    'rpc.method': 'headers',
    'rpc.status_code': 'OK',
    'server.address': HOST,
    'server.port': last.port,
  });
});

test('several providers make one series, and the span names the one that answered', async () => {
  const { spans } = instrument();
  const addresses = [(await startProbe()).address, (await startProbe()).address];
  await clientOf(undefined, { addresses, service: { name: 'orders' } }).call('echo');
  const { attributes } = (await spans(2)).find(({ kind }) => kind === SpanKind.CLIENT)!;
  expect([attributes['server.address'], attributes['server.port']]).toEqual(['orders', undefined]);
  expect(addresses).toContain(`${HOST}:${String(attributes['network.peer.port'])}`);
});

test("a caller's fault is an error only on the client's span, and a peer's pattern makes no metric", async () => {
  const { spans, points } = instrument();
  const client = clientOf((await startProbe()).port);
  await client.failure('fail', { statusCode: 404, message: 'hunter2' });
  await client.failure('made up');
  const all = await spans(4);
  expect(
    all.map(({ kind, name, status, attributes }) => [
      SpanKind[kind],
      name,
      status.code === SpanStatusCode.ERROR,
      attributes['error.type'],
    ]),
  ).toEqual([
    ['SERVER', 'fail', false, undefined],
    ['CLIENT', 'fail', true, 'NOT_FOUND'],
    ['SERVER', 'nestwire', true, 'UNIMPLEMENTED'],
    ['CLIENT', 'made up', true, 'UNIMPLEMENTED'],
  ]);
  expect(
    JSON.stringify(all.map(({ attributes, status, events }) => [attributes, status, events])),
  ).not.toContain('hunter2');
  expect(
    (await points('rpc.server.call.duration'))!.map(({ attributes }) => attributes['rpc.method']),
  ).toEqual(['fail', '_OTHER']);
});

test('durations, retries, replays and connections are measured, until it is disabled', async () => {
  const { points, instrumentation } = instrument();
  const relay = await relayTo((await startProbe()).port);
  const client = clientOf(relay.port, { retries: 1 });
  await client.connect();
  relay.once('reply', () => 'cut');
  await client.call('count');
  instrumentation.disable();
  expect(await client.call('headers')).toEqual({});
  expect(await points('rpc.client.call.duration')).toMatchObject([
    { value: { count: 1 }, attributes: { 'rpc.method': 'count' } },
  ]);
  expect([
    await points('nestwire.client.retries'),
    await points('nestwire.server.replays'),
  ]).toMatchObject([[{ value: 1 }], [{ value: 1 }]]);
  expect(await points('nestwire.connections')).toMatchObject([{ value: 1 }, { value: 1 }]);
});

test('saturation is measured: calls in flight, time queued, and refusals by reason', async () => {
  const { points } = instrument();
  const held = gate();
  const { port } = await startHandlers({ hold: () => held.opened }, { maxConcurrentCalls: 1 });
  const first = clientOf(port).call('hold');
  await until(async () => (await points('nestwire.server.active_calls'))?.[0].value === 1);
  const other = clientOf(port, { busyWaitMs: 0 });
  await other.failure('hold');
  await other.failure('made up');
  expect(await points('nestwire.server.refusals')).toMatchObject([
    { value: 1, attributes: { 'rpc.method': 'hold', 'nestwire.reason': 'capacity' } },
    { value: 1, attributes: { 'rpc.method': '_OTHER' } },
  ]);
  expect((await points('nestwire.client.active_calls'))!.map(({ value }) => value)).toEqual([1, 0]);
  held.open();
  await first;
  expect([
    await points('nestwire.server.active_calls'),
    await points('nestwire.server.queue.duration'),
  ]).toMatchObject([[{ value: 0 }], [{ value: { count: 1 } }]]);
});

test('the channels carry calls and connections, and no payload or token', async () => {
  const [clientEnd, serverEnd, connections] = [
    record('nestwire:client:end'),
    record('nestwire:server:end'),
    record('nestwire:connection'),
  ];
  const { port, address } = await startProbe({ service: { name: 'probe' } });
  const client = clientOf(port, { headers: { authorization: 'hunter2' } });
  await client.tell('note', 'hunter2');
  await client.failure('fail', 'hunter2');
  await client.close();
  await until(() => connections.length === 4);
  const calls = [
    { pattern: 'note', kind: 'event', error: undefined },
    { pattern: 'fail', kind: 'request', error: { code: 'UNKNOWN', outcome: 'ran' } },
  ];
  expect(clientEnd).toMatchObject(calls.map((call) => ({ ...call, address, attempts: 1 })));
  expect(serverEnd).toMatchObject(calls.map((call) => ({ ...call, service: 'probe' })));
  expect(connections.map(({ side, state }) => `${side} ${state}`)).toEqual([
    'server open',
    'client open',
    'client closed',
    'server closed',
  ]);
  expect(inspect([clientEnd, serverEnd], { depth: 9 })).not.toContain('hunter2');
});
