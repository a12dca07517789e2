// How cost grows with the size of a message, the calls in flight, the calls made and the connections.
import { setTimeout as sleep } from 'node:timers/promises';
import { WireClient } from 'nestwire';
import { firstValueFrom } from 'rxjs';
import { HOST } from '../support/ports.js';
import { startProgram, stop } from '../support/processes.js';
import { repeat } from '../support/waiting.js';
import { markdownTable, median, publish } from './report.js';
import { WORKLOADS } from './workloads.js';

const MIB = 1024 * 1024;
const ROUNDS = 5;
const IDLE_CONNECTIONS = 10_000;
const IDLE_MS = 40_000;
const [order] = WORKLOADS.small1.payloads;

type Call = (pattern: string, data?: unknown) => Promise<any>;

async function withProvider<T>(measure: (call: Call, port: number) => Promise<T>, retries = 0) {
  const { child, ready: port } = await startProgram('programs/provider', {}, ['--expose-gc']);
  const client = new WireClient({ host: HOST, port, retries });
  const call = (pattern: string, data?: unknown) => firstValueFrom(client.send(pattern, data));
  try {
    return await measure(call, port);
  } finally {
    await client.close();
    await stop(child);
  }
}

/** The median time of each task in milliseconds, the tasks taking turns. */
async function time(tasks: (() => Promise<unknown>)[]) {
  const timings = tasks.map(() => [] as number[]);
  for (let round = 0; round <= ROUNDS; round++) {
    for (const [index, task] of tasks.entries()) {
      const startedAt = performance.now();
      await task();
      if (round > 0) timings[index].push(performance.now() - startedAt);
    }
  }
  return timings.map(median);
}

const warmUp = (call: Call) => repeat(5000, 1, () => call('echo', order));

const bySize = await withProvider(async (call) => {
  await warmUp(call);
  const sizes = [1, 2, 5, 10];
  const perMib = async (payloadOf: (mib: number) => { length: number }, totalMib: number) => {
    const tasks = sizes.map((mib) => {
      const payload = payloadOf(mib);
      return () =>
        repeat(totalMib / mib, 1, async () =>
          (await call('echo', payload)).length === payload.length
            ? 0
            : Promise.reject(new Error('Wrong reply')),
        );
    });
    return (await time(tasks)).map((ms) => (ms / totalMib).toFixed(1));
  };
  const buffers = await perMib((mib) => Buffer.alloc(mib * MIB, 1), 100);
  // A row takes 61 bytes.
  const rows = await perMib(
    (mib) => Array.from({ length: (mib * MIB) / 61 }, () => ({ ...order })),
    20,
  );
  return markdownTable(
    ['Payload', 'Buffer, ms a MiB', 'Rows, ms a MiB'],
    sizes.map((mib, index) => [`${mib} MiB`, buffers[index], rows[index]]),
  );
});

const byConcurrency = await withProvider(async (call) => {
  await warmUp(call);
  const [levels, calls] = [[1000, 3000, 10_000], 300_000];
  const timings = await time(
    levels.map((inFlight) => () => repeat(calls, inFlight, () => call('echo', order))),
  );
  return markdownTable(
    ['In flight', 'µs a call'],
    levels.map((level, index) => [
      level.toLocaleString('en-US'),
      ((timings[index] * 1000) / calls).toFixed(1),
    ]),
  );
});

const byCalls = await withProvider(async (call) => {
  const rows = [];
  for (let quarter = 1; quarter <= 4; quarter++) {
    await repeat(250_000, 128, () => call('echo', order));
    globalThis.gc!();
    const usages = [await call('memory'), process.memoryUsage()];
    rows.push([
      (quarter * 250_000).toLocaleString('en-US'),
      ...usages.map(({ heapUsed }) => (heapUsed / MIB).toFixed(1)),
    ]);
  }
  return markdownTable(
    ['Calls with retries: 2', "Provider's heap, MiB", "Consumer's heap, MiB"],
    rows,
  );
}, 2);

const idle = await withProvider(async (call, port) => {
  const before = await call('memory');
  const clients = Array.from(
    { length: IDLE_CONNECTIONS },
    () => new WireClient({ host: HOST, port }),
  );
  await repeat(clients.length, 100, (index) => clients[index].connect());
  const start = await call('cpu');
  await sleep(IDLE_MS);
  const end = await call('cpu');
  const after = await call('memory');
  await Promise.all(clients.map((client) => client.close()));
  const each = (figure: string) =>
    `${((after[figure] - before[figure]) / IDLE_CONNECTIONS / 1024).toFixed(1)} KiB`;
  const share = (end.user + end.system - start.user - start.system) / (IDLE_MS * 10);
  return markdownTable(
    ['Provider with 10,000 idle connections', 'Cost'],
    [
      ['Heap for each', each('heapUsed')],
      ['Resident memory for each', each('rss')],
      ['CPU for all, of one core', `${share.toFixed(1)}%`],
    ],
  );
});

await publish('growth', [bySize, byConcurrency, byCalls, idle].join('\n\n'));
