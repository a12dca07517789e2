import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import { relayTo } from '../support/raw-peer.js';
import { errorOf, gate } from '../support/waiting.js';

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

test('the calls that a lost connection leaves behind are not rationed as if the provider were full', async () => {
  const leftBehind = 300;
  const first = await startStuck();
  const haveAllArrived = gate();
  let arrivals = 0;
  // No answer comes before the last call has arrived, so the client earns no tokens by one.
  const job = async () => {
    arrivals++;
    if (arrivals === leftBehind) haveAllArrived.open();
    await haveAllArrived.opened;
    return 'done';
  };
  const second = await startHandlers({ job });
  const link = await relayTo(first.port);
  const client = clientOf(link.port);
  const lost = errorOf(client.call('job'));
  await first.isFull;
  const batch = Promise.all(Array.from({ length: leftBehind }, () => client.call('job')));

  link.targetPort = second.port;
  link.cut();

  expect(new Set(await batch)).toEqual(new Set(['done']));
  expect(await lost).toMatchObject({ outcome: 'unknown' });
});
