import { MaxConcurrentCalls, MemoryIdempotencyStore } from 'nestwire';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import { record } from '../support/channels.js';
import { freePort } from '../support/ports.js';
import { relayTo } from '../support/raw-peer.js';
import { gate, until } from '../support/waiting.js';

const CONNECT_TIMEOUT_MS = 700;

test('a call that a closing provider has left behind waits for all of busyWaitMs at the next', async () => {
  const [isFull, release] = [gate(), gate()];
  const report = async () => {
    isFull.open();
    await release.opened;
    return 'built';
  };
  const closing = await startHandlers({ report: () => 'closing' });
  const next = await startHandlers({ report: [MaxConcurrentCalls(1), report] });
  const running = next.client.call('report');
  await isFull.opened;
  const link = await relayTo(closing.port);
  const client = clientOf(link.port, { connectTimeoutMs: CONNECT_TIMEOUT_MS, busyWaitMs: 60_000 });
  await client.connect();
  link.targetPort = next.port;
  const refusals = record('nestwire:refusal');

  // The request is lost on its way, so the go-away says that it was not taken.
  link.once('request', () => {
    void closing.app.close();
    return undefined;
  });
  const built = client.call('report').catch((error: unknown) => error);
  await until(() => refusals.length > 0);
  await sleep(CONNECT_TIMEOUT_MS);
  release.open();
  expect(await Promise.all([running, built])).toEqual(['built', 'built']);
});

/** A provider whose store answers no claim, and fails them all at `failClaims`, as one that is being closed does. */
async function startWithSilentStore() {
  const idempotencyStore = new MemoryIdempotencyStore();
  const outage = gate();
  const seen = { claims: 0 };
  idempotencyStore.claim = async () => {
    seen.claims++;
    await outage.opened;
    throw new Error('Connection is closed.');
  };
  const options = { idempotencyStore, gracePeriodMs: 10_000 };
  const provider = await startHandlers({ job: () => 'closing' }, options);
  return { ...provider, seen, failClaims: outage.open };
}

test('with busyWaitMs: 0, a refusal from a provider that has gone does not count against its successor', async () => {
  const closing = await startWithSilentStore();
  const next = await startHandlers({ job: () => 'done' });
  const link = await relayTo(closing.port);
  const client = clientOf(link.port, { retries: 1, busyWaitMs: 0, connectTimeoutMs: 10_000 });
  const result = client.call('job').catch(({ message }) => message);
  await until(() => closing.seen.claims === 1);

  const [isWelcomeHeld, welcome] = [gate(), gate()];
  link.targetPort = next.port;
  link.tamper = (chunk, direction) => {
    if (direction === 'request' || link.connections === 1) return chunk;
    isWelcomeHeld.open();
    return welcome.opened.then(() => chunk);
  };
  const closed = closing.app.close();
  await isWelcomeHeld.opened;
  // The successor comes up just after the refusal has been read, within the call's first pause.
  link.once('reply', (refusal) => {
    void nextTurn()
      .then(() => nextTurn())
      .then(() => welcome.open());
    return refusal;
  });
  closing.failClaims();

  expect(await result).toBe('done');
  await closed;
});

test('the calls that a provider refuses as it closes are not rationed as if its successor were full', async () => {
  const count = 300;
  const closing = await startWithSilentStore();
  const haveAllArrived = gate();
  let arrivals = 0;
  // No answer comes before the last call has arrived, so the client earns no tokens by one.
  const job = async () => {
    arrivals++;
    if (arrivals === count) haveAllArrived.open();
    await haveAllArrived.opened;
    return 'done';
  };
  const next = await startHandlers({ job });
  const link = await relayTo(closing.port);
  const client = clientOf(link.port, { retries: 1, busyWaitMs: 60_000 });
  const batch = Promise.all(Array.from({ length: count }, () => client.call('job')));
  await until(() => closing.seen.claims === count);

  link.targetPort = await freePort();
  const closed = closing.app.close();
  await until(() => link.connections > 1);
  closing.failClaims();
  await closed;
  link.targetPort = next.port;

  expect(new Set(await batch)).toEqual(new Set(['done']));
});
