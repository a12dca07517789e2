import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Logger } from '@nestjs/common';
import { ClientProxyFactory, Transport } from '@nestjs/microservices';
import { WireClient } from 'nestwire';
import { firstValueFrom, type Observable, timeout } from 'rxjs';
import { freePort, HOST } from '../support/ports.js';
import { startProgram, stop } from '../support/processes.js';
import { seededRandom } from '../support/random.js';
import { drawLines } from './chart.js';
import { GRPC } from './contestants.js';
import { serveDatabase } from './database.js';
import { describeMachine, markdownTable } from './report.js';

const TITLES: Record<string, string> = {
  tuned: 'nestwire, with the options',
  nestwire: 'nestwire, defaults',
  tcp: 'Transport.TCP',
  grpc: 'Transport.GRPC',
};
const DATABASE = { slots: 5, queryMs: 20 };
const CAPACITY = (1000 * DATABASE.slots) / DATABASE.queryMs;
const LOADS = [0.5, 0.9, 1.5, 2, 3, 5];
const FAULTS = {
  'One of four fails at once': { isFailing: true },
  'One of four is ten times slower': { slots: 50, queryMs: 200 },
};
const FLEET = { providers: 8, loads: [0.9, 2, 5] };
const TIMEOUT_MS = 500;
const SETTLE_MS = 2000;
const MEASURE_MS = 4000;

/** The stock TCP client has one address, so the calls go to each in turn, as gRPC's do. */
function connect(name: string, ports: number[]) {
  const addresses = ports.map((port) => `${HOST}:${port}`).join(',');
  if (name === 'tcp') {
    const clients = ports.map((port) =>
      ClientProxyFactory.create({ transport: Transport.TCP, options: { host: HOST, port } }),
    );
    let turn = 0;
    return { clients, send: () => clients[turn++ % clients.length].send('echo', {}) };
  }
  if (name === 'grpc') {
    const channelOptions = {
      'grpc.service_config': '{"loadBalancingConfig":[{"round_robin":{}}]}',
    };
    const client = ClientProxyFactory.create({
      transport: Transport.GRPC,
      options: { ...GRPC, url: `ipv4:${addresses}`, channelOptions },
    });
    const service = client.getService<any>('Bench');
    const send = (): Observable<unknown> => service.echo({}, { deadline: Date.now() + TIMEOUT_MS });
    return { clients: [client], send };
  }
  const options = name === 'tuned' ? ({ balancer: 'least-latency', busyWaitMs: 0 } as const) : {};
  const client = new WireClient({ addresses, timeoutMs: TIMEOUT_MS, ...options });
  return { clients: [client], send: () => client.send('echo', {}) };
}

/** An open loop: calls arrive at random whatever becomes of the others, and are timed from when they were due. */
async function offerLoad(send: () => Observable<unknown>, perSecond: number) {
  const [random, startedAt] = [seededRandom(1), performance.now()];
  const latencies: number[] = [];
  const calls: Promise<unknown>[] = [];
  let [offered, answered] = [0, 0];
  const onAnswer = (at: number): void => {
    const time = performance.now() - startedAt;
    if (time - at > TIMEOUT_MS) return;
    if (at >= SETTLE_MS) latencies.push(time - at);
    if (time >= SETTLE_MS && time < SETTLE_MS + MEASURE_MS) answered++;
  };
  for (let at = 0; at < SETTLE_MS + MEASURE_MS; at -= (1000 * Math.log(1 - random())) / perSecond) {
    const [dueAt, own] = [startedAt + at, at];
    const waitMs = dueAt - performance.now();
    if (waitMs > 0) await sleep(waitMs);
    if (at >= SETTLE_MS) offered++;
    calls.push(
      firstValueFrom(send().pipe(timeout(TIMEOUT_MS))).then(
        () => onAnswer(own),
        () => undefined,
      ),
    );
  }
  await Promise.all(calls);
  const inTime = latencies.sort((one, other) => one - other);
  return {
    goodput: (1000 * answered) / MEASURE_MS,
    share: inTime.length / offered,
    p95Ms: inTime.at(Math.floor(0.95 * inTime.length)),
    p99Ms: inTime.at(Math.floor(0.99 * inTime.length)),
  };
}

async function measure(name: string, fleet: object[], perSecond: number) {
  const providers = [];
  for (const settings of fleet) {
    const port = await freePort();
    const setup = { name, port, ...DATABASE, ...settings };
    providers.push({ port, ...(await startProgram('bench/overload-provider', setup)) });
  }
  const { clients, send } = connect(
    name,
    providers.map(({ port }) => port),
  );
  try {
    for (let call = 0; call < 8; call++) await firstValueFrom(send()).catch(() => undefined);
    return await offerLoad(send, perSecond);
  } finally {
    for (const client of clients) await client.close();
    for (const { child } of providers) await stop(child);
  }
}

async function measureOnOneDatabase(name: string, perSecond: number) {
  const { port, close } = await serveDatabase(DATABASE.slots, DATABASE.queryMs);
  const fleet = Array.from({ length: FLEET.providers }, () => ({ databasePort: port }));
  return measure(name, fleet, perSecond).finally(close);
}

type Result = Awaited<ReturnType<typeof measure>>;

export async function measureOverload(writesChart: boolean) {
  Logger.overrideLogger(false);
  const names = Object.keys(TITLES);
  const cell = (figure: string, { p99Ms }: Result) =>
    p99Ms === undefined ? figure : `${figure}, ${p99Ms.toFixed(0)} ms`;
  const byLoad: Result[][] = LOADS.map(() => []);
  for (const [index, load] of LOADS.entries())
    for (const name of names) byLoad[index].push(await measure(name, [{}], load * CAPACITY));
  const fleetRows = [];
  for (const load of FLEET.loads) {
    const row = [`${load} × capacity`];
    for (const name of names) {
      const result = await measureOnOneDatabase(name, load * CAPACITY);
      row.push(cell(result.goodput.toFixed(0), result));
    }
    fleetRows.push(row);
  }
  const faultRows = [];
  for (const [title, fault] of Object.entries(FAULTS)) {
    const row = [title];
    for (const name of names) {
      const result = await measure(name, [fault, {}, {}, {}], 1.6 * CAPACITY);
      row.push(cell(`${(100 * result.share).toFixed(1)}%, ${result.p95Ms?.toFixed(0)} ms`, result));
    }
    faultRows.push(row);
  }

  const panel = (title: string, max: number, figure: 'goodput' | 'p99Ms') => ({
    title,
    max,
    lines: names.map((_, column) => byLoad.map((results) => results[column][figure])),
  });
  const titles = Object.values(TITLES);
  const panels = [
    panel('Calls a second answered in time', 1.2 * CAPACITY, 'goodput'),
    panel('p99 of those calls, ms', TIMEOUT_MS, 'p99Ms'),
  ];
  if (writesChart)
    writeFileSync('docs/overload.svg', drawLines(panels, titles, LOADS, 'Load, × capacity'));
  return [
    describeMachine(),
    markdownTable(
      ['Load: calls/s in time, p99', ...titles],
      byLoad.map((results, index) => [
        `${LOADS[index]} × capacity`,
        ...results.map((result) => cell(result.goodput.toFixed(0), result)),
      ]),
    ),
    markdownTable([`${FLEET.providers} providers, one database`, ...titles], fleetRows),
    markdownTable(['Fault: calls in time, p95, p99', ...titles], faultRows),
  ].join('\n\n');
}
