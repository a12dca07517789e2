import { setTimeout as sleep } from 'node:timers/promises';
import { EventPattern } from '@nestjs/microservices';
import type { Balancer } from 'nestwire';
import { lastValueFrom } from 'rxjs';
import { expect, test } from 'vitest';
import { clientOf, controllerOf, startHandlers, startProvider } from '../support/apps.js';
import { freePort, HOST } from '../support/ports.js';
import { relayTo } from '../support/raw-peer.js';
import { errorOf, gate, until } from '../support/waiting.js';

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

test('events that are queued on one provider after another, as each restarts, are delivered', async () => {
  const [first, second] = [await startStuck(), await startStuck()];
  const [a, b] = [await relayTo(first.port), await relayTo(second.port)];
  const seen: number[] = [];
  const restarted = await startProvider({
    controllers: [controllerOf({ paid: (id) => seen.push(id) }, EventPattern)],
  });
  const balancer: Balancer = {
    pick: (providers, { hashKey = a.address }) =>
      providers.find(({ address }) => address === hashKey)!,
  };
  const addresses = [a.address, b.address];
  const client = clientOf(undefined, { addresses, balancer, connectTimeoutMs: CONNECT_TIMEOUT_MS });
  await client.ping();
  for (const hashKey of addresses) client.call('job', 0, { hashKey }).catch(() => undefined);
  await Promise.all([first.isFull, second.isFull]);
  const taken = Promise.all([1, 2, 3].map((id) => lastValueFrom(client.emit('paid', id))));

  a.targetPort = restarted.port;
  a.cut();
  await sleep(CONNECT_TIMEOUT_MS + 100);
  b.targetPort = restarted.port;
  b.cut();

  await taken;
  await until(() => seen.length === 3);
  expect(seen.toSorted((one, other) => one - other)).toEqual([1, 2, 3]);
});

test('in a rolling restart, a call goes back to the provider that first left it behind, even with busyWaitMs: 0', async () => {
  const [first, second] = [await startStuck(), await startStuck()];
  const restarted = await startHandlers({ job: () => 'done' });
  const [firstLink, secondLink] = [await relayTo(first.port), await relayTo(second.port)];
  const client = clientOf(undefined, {
    addresses: [firstLink.address, secondLink.address],
    balancer: { pick: (providers) => providers[0] },
    busyWaitMs: 0,
  });
  await client.ping();
  const batch = [1, 2, 3].map(() => client.call('job').catch(({ outcome }) => outcome));

  await first.isFull;
  firstLink.targetPort = restarted.port;
  firstLink.cut();
  await second.isFull;
  await client.ping();
  secondLink.cut();

  expect(await Promise.all(batch)).toEqual(['unknown', 'unknown', 'done']);
});

test('with busyWaitMs: 0, a call that is left behind does not go on waiting for a provider that is full', async () => {
  const [full, leaving] = [await startStuck(), await startStuck()];
  const link = await relayTo(leaving.port);
  clientOf(full.port)
    .call('job')
    .catch(() => undefined);
  await full.isFull;
  const client = clientOf(undefined, {
    addresses: [`${HOST}:${full.port}`, link.address],
    balancer: { pick: (providers) => providers[0] },
    busyWaitMs: 0,
    connectTimeoutMs: 60_000,
    timeoutMs: 5000,
  });
  await client.ping();
  const sent = errorOf(client.call('job'));
  await leaving.isFull;
  const queued = errorOf(client.call('job'));
  // The pong comes after the refusal, which has moved the call to the other provider's queue.
  await client.ping();

  link.close();
  link.cut();

  expect(await sent).toMatchObject({ outcome: 'unknown' });
  expect(await queued).toMatchObject({ code: 'RESOURCE_EXHAUSTED', outcome: 'not-run' });
});

test('with busyWaitMs: 0, a call that has waited for a connection does not go on to wait for room', async () => {
  const [leaving, full] = [await startStuck(), await startStuck()];
  clientOf(full.port)
    .call('job')
    .catch(() => undefined);
  const link = await relayTo(leaving.port);
  const client = clientOf(link.port, { busyWaitMs: 0, connectTimeoutMs: 60_000, timeoutMs: 5000 });
  const sent = errorOf(client.call('job'));
  await Promise.all([leaving.isFull, full.isFull]);
  const queued = errorOf(client.call('job'));

  link.targetPort = full.port;
  link.cut();

  expect(await sent).toMatchObject({ outcome: 'unknown' });
  expect(await queued).toMatchObject({ code: 'RESOURCE_EXHAUSTED', outcome: 'not-run' });
});

test('the time for which no provider was connected does not come out of busyWaitMs', async () => {
  const overHalfMs = 1050;
  const leaving = await startStuck();
  const release = gate();
  const next = await startHandlers({ job: () => release.opened }, { maxConcurrentCalls: 1 });
  const running = next.client.call('job');
  const link = await relayTo(leaving.port);
  const client = clientOf(link.port, { connectTimeoutMs: 2000, busyWaitMs: 2000 });
  const sent = errorOf(client.call('job'));
  await leaving.isFull;
  const queued = client.call('job').catch(({ code }) => code);

  link.targetPort = await freePort();
  link.cut();
  await sleep(overHalfMs);
  link.targetPort = next.port;
  await sleep(overHalfMs);
  release.open();

  await Promise.all([sent, running]);
  expect(await queued).toBeUndefined();
});
