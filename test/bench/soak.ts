// Five minutes of calls, events, cancellations, cut links and retries, with one huge message.
import { Logger } from '@nestjs/common';
import { WireClient } from 'nestwire';
import { firstValueFrom } from 'rxjs';
import { startProgram, stop } from '../support/processes.js';
import { seededRandom } from '../support/random.js';
import { Relay } from '../support/relay.js';
import { markdownTable, publish } from './report.js';
import { WORKLOADS } from './workloads.js';

const MIB = 1024 * 1024;
const MINUTES = 5;
const MAX_GROWTH_MIB = 5;

Logger.overrideLogger(false);
const { child, ready: port } = await startProgram('programs/provider', {}, ['--expose-gc']);
const relay = await Relay.start(port);
const client = new WireClient({ addresses: relay.address, retries: 3 });
const call = (pattern: string, data?: unknown, options = {}) =>
  firstValueFrom(client.send(pattern, data, options));
const random = seededRandom(1);
let calls = 0;

function act(choice: number): Promise<unknown> {
  if (choice < 0.03)
    return call('work', { ms: 20 }, { signal: AbortSignal.timeout(2) }).catch(() => undefined);
  if (choice < 0.06) return call('work', { ms: 20 }, { timeoutMs: 2 }).catch(() => undefined);
  if (choice < 0.1) return firstValueFrom(client.emit('work later', {})).catch(() => undefined);
  return choice < 0.12
    ? call('echo', WORKLOADS.list.payloads[0])
    : call('echo', { [`key${calls}`]: calls });
}

const samples: { calls: number; usages: NodeJS.MemoryUsage[] }[] = [];
for (let minute = 1; minute <= MINUTES; minute++) {
  const endsAt = performance.now() + 60_000;
  const cutting = setInterval(() => relay.cut(), 1500);
  const work = async () => {
    while (performance.now() < endsAt) await act(random()).then(() => calls++);
  };
  await Promise.all(Array.from({ length: 64 }, work));
  clearInterval(cutting);
  if (minute === 2) await call('echo', 'x'.repeat(15 * MIB));
  const provider = await call('memory');
  globalThis.gc!();
  globalThis.gc!();
  samples.push({ calls, usages: [provider, process.memoryUsage()] });
}
await client.close();
relay.close();
await stop(child);

const heldMib = ({ heapUsed, arrayBuffers }: NodeJS.MemoryUsage) => (heapUsed + arrayBuffers) / MIB;
const rows = samples.map((sample, index) => [
  String(index + 1),
  sample.calls.toLocaleString('en-US'),
  ...sample.usages.flatMap((usage) => [heldMib(usage).toFixed(1), (usage.rss / MIB).toFixed(0)]),
]);
await publish(
  'soak',
  markdownTable(
    ['Minute', 'Calls', 'Provider held, MiB', 'resident', 'Consumer held, MiB', 'resident'],
    rows,
  ),
);
const [first, last] = [samples[0].usages, samples[MINUTES - 1].usages];
if (last.some((usage, side) => heldMib(usage) - heldMib(first[side]) > MAX_GROWTH_MIB))
  throw new Error('Memory grew.');
