import { setTimeout as sleep } from 'node:timers/promises';
import * as fc from 'fast-check';
import { MemoryIdempotencyStore } from 'nestwire';
import { concat, concatMap, interval, lastValueFrom, of, take, timer, toArray } from 'rxjs';
import { expect, test } from 'vitest';
import { clientOf, startHandlers } from '../support/apps.js';
import { relayTo } from '../support/raw-peer.js';
import { gate, until } from '../support/waiting.js';

const WORK_MS = 250;
const HANDLERS = {
  value: () => sleep(WORK_MS, 'done'),
  'large value': () => sleep(WORK_MS, 'x'.repeat(2 ** 21)),
  stream: () => timer(WORK_MS).pipe(concatMap(() => concat(of(1), timer(20)))),
  'endless stream': () => timer(WORK_MS).pipe(concatMap(() => interval(10))),
};

const scenarios = fc.record({
  handler: fc.constantFrom(...(Object.keys(HANDLERS) as (keyof typeof HANDLERS)[])),
  fault: fc.constantFrom(
    'drain',
    'cut',
    'other is closed',
    'other loses its link',
    'other is full',
    'none',
  ),
  isStoreShared: fc.boolean(),
  hasOther: fc.boolean(),
  attemptTimeoutMs: fc.constantFrom(40, 100, Infinity),
});
type Scenario = typeof scenarios extends fc.Arbitrary<infer Value> ? Value : never;

/** Makes one call to the first of two providers, and strikes once its handler has started. */
async function play(scenario: Scenario, retries: number) {
  const { handler, fault, isStoreShared, hasOther, attemptTimeoutMs } = scenario;
  let runs = 0;
  const store = new MemoryIdempotencyStore();
  const blocker = gate();
  const handlers = { work: () => (runs++, HANDLERS[handler]()), block: () => blocker.opened };
  const first = await startHandlers(handlers, { idempotencyStore: store, gracePeriodMs: 2000 });
  const other = await startHandlers(handlers, {
    idempotencyStore: isStoreShared ? store : undefined,
    maxConcurrentCalls: 1,
    gracePeriodMs: 0,
  });
  const relays = [await relayTo(first.port), await relayTo(other.port)];
  const client = clientOf(undefined, {
    addresses: relays.slice(0, hasOther ? 2 : 1).map(({ address }) => address),
    balancer: { pick: (all) => all.find(({ address }) => address === relays[0].address) ?? all[0] },
    connectTimeoutMs: 1000,
    timeoutMs: Infinity,
    ...(retries > 0 && { retries, attemptTimeoutMs }),
  });
  await client.ping();
  if (fault === 'other is full') void other.client.call('block').catch(() => undefined);
  const values = lastValueFrom(client.send('work', 0).pipe(take(3), toArray()));
  const result = values.then(
    () => 'reply',
    (error) => error.outcome,
  );
  await until(() => runs > 0);
  if (fault === 'drain') void first.app.close();
  if (fault === 'cut') relays[0].cut();
  if (fault === 'other is closed') setTimeout(() => void other.app.close(), WORK_MS / 2);
  if (fault === 'other loses its link') relays[1].tamper = () => 'cut';
  const told = await Promise.race([result, sleep(15_000, 'nothing', { ref: false })]);
  blocker.open();
  return { told, runs };
}

test('turning retries on never loses a reply, leaves a call hanging, or runs it twice', async () => {
  const usual = {
    handler: 'value',
    hasOther: true,
    isStoreShared: false,
    attemptTimeoutMs: 40,
  } as const;
  const examples: Scenario[] = [
    { ...usual, fault: 'drain' },
    { ...usual, fault: 'drain', handler: 'large value', isStoreShared: true },
    { ...usual, fault: 'other is closed', isStoreShared: true },
    { ...usual, fault: 'cut', handler: 'endless stream' },
  ];
  const samples = await fc.sample(scenarios, { seed: 1, numRuns: 48, examples });
  for (let from = 0; from < samples.length; from += 8) {
    const checks = samples.slice(from, from + 8).map(async (scenario) => {
      const [without, withRetries] = await Promise.all([play(scenario, 0), play(scenario, 50)]);
      const allowed = without.told === 'reply' ? ['reply'] : ['reply', 'ran', without.told];
      expect(allowed, JSON.stringify(scenario)).toContain(withRetries.told);
      expect([withRetries.runs, without.told]).toEqual([1, expect.not.stringContaining('nothing')]);
    });
    await Promise.all(checks);
  }
});
