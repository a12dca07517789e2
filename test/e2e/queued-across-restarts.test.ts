import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import { relayTo } from '../support/raw-peer.js';
import { gate } from '../support/waiting.js';

const CONNECT_TIMEOUT_MS = 700;

/** A provider that takes one call, and never answers it. The client queues any others. */
async function startStuck() {
  const isFull = gate();
  const job = () => {
    isFull.open();
    return gate().opened;
  };
  const { port } = await startHandlers({ job }, { maxConcurrentCalls: 1, gracePeriodMs: 0 });
  return { port, isFull: isFull.opened };
}

test('a call that is queued from one lost connection until the next still waits for a provider', async () => {
  const [first, second] = [await startStuck(), await startStuck()];
  const third = await startHandlers({ job: () => 'done' });
  const link = await relayTo(first.port);
  const client = clientOf(link.port, { connectTimeoutMs: CONNECT_TIMEOUT_MS });
  const batch = [1, 2, 3].map(() => client.call('job').catch(({ outcome }) => outcome));

  await first.isFull;
  link.targetPort = second.port;
  link.cut();
  await second.isFull;
  await sleep(CONNECT_TIMEOUT_MS);
  link.targetPort = third.port;
  link.cut();

  const results = await Promise.all(batch);
  expect(results.filter((result) => result !== 'unknown')).toEqual(['done']);
});
