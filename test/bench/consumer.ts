import { Logger } from '@nestjs/common';
import { programSettings } from '../support/processes.js';
import { createSender } from './senders.js';
import { matchesInFull, WORKLOADS } from './workloads.js';

const MAX_CALLS = 4_000_000;
Logger.overrideLogger(['warn', 'error']);
const send = await createSender(programSettings());
const latencies = new Float32Array(MAX_CALLS);

async function measure(name: string, durationMs: number) {
  const workload = WORKLOADS[name];
  const { pattern, payloads, inFlight } = workload;
  const cpuBefore = process.cpuUsage();
  const startedAt = performance.now();
  let calls = 0;

  async function work() {
    for (let sentAt = performance.now(); sentAt - startedAt < durationMs && calls < MAX_CALLS;) {
      const index = calls++;
      const payload = payloads[index % payloads.length];
      const reply = await send(pattern, payload);
      const repliedAt = performance.now();
      latencies[index] = repliedAt - sentAt;
      sentAt = repliedAt;
      if (
        !workload.matches(payload, reply) ||
        (index % 1000 === 0 && !matchesInFull(payload, reply))
      ) {
        throw new Error(`A reply in the workload ${name} is wrong.`);
      }
    }
  }
  await Promise.all(Array.from({ length: inFlight }, work));

  const seconds = (performance.now() - startedAt) / 1000;
  const { user, system } = process.cpuUsage(cpuBefore);
  const sorted = latencies.subarray(0, calls).sort();
  const percentile = (share: number) => sorted[Math.floor(calls * share)];
  return {
    calls,
    perSecond: calls / seconds,
    p50Ms: percentile(0.5),
    p99Ms: percentile(0.99),
    cpuUs: user + system,
  };
}

process.on('message', ({ workload, durationMs }: any) => {
  void measure(workload, durationMs).then((result) => process.send!(result));
});
process.send!('ready');
