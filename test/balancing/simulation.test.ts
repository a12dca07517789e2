// `SEED=100 SEEDS=20` runs other seeds.
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { BALANCERS, type BalancerName } from '../../packages/core/index.js';
import { busy, type Failure, hasRun } from '../../packages/protocol/index.js';
import { seededRandom } from '../support/random.js';
import { useVirtualClock } from '../support/simulated-link.js';
import type { Response } from './simulated-dialer.js';
import {
  type Arrival,
  type CallResult,
  type Scenario,
  simulate,
  type Traffic,
} from './simulation.js';

vi.mock('../../packages/core/providers/dialer.js', () => import('./simulated-dialer.js'));

const { SEED = 1, SEEDS = 1 } = process.env;
const seeds = Array.from({ length: Number(SEEDS) }, (_, index) => Number(SEED) + index);
const NAMES = Object.keys(BALANCERS) as BalancerName[];
const LOAD_AWARE = ['least-loaded', 'least-latency'] as const;

const steady = (ms: number) => (random: () => number) => ms * (0.8 + 0.4 * random());
const uneven = (ms: number) => (random: () => number) => -ms * Math.log(1 - random());
const TRAFFIC: Record<string, Traffic> = {
  'a high rate': { perSecond: 400, calls: 3000, timeoutMs: 30_000, workMs: steady(50) },
  'uneven work': { perSecond: 100, calls: 2000, timeoutMs: 1000, workMs: uneven(30) },
  'a low rate': { perSecond: 2, calls: 800, timeoutMs: 2000, workMs: steady(20) },
  'slow work at a low rate': { perSecond: 1, calls: 800, timeoutMs: 30_000, workMs: steady(2000) },
};

const atOnce = (failure: Failure): Response => ({ afterMs: 1, failure });
const CRASH = atOnce(hasRun('INTERNAL', ''));
const NOT_FOUND = atOnce(hasRun('NOT_FOUND', ''));
const FULL = atOnce(busy('RESOURCE_EXHAUSTED', ''));
const SHED = atOnce({ ...FULL.failure!, isPartial: true });
const HANG = { afterMs: Infinity };

type Respond = Scenario['respond'];
const first =
  (respond: Respond, others?: Respond): Respond =>
  (arrival) =>
    arrival.provider === 0 ? respond(arrival) : others?.(arrival);
const sometimes = (chance: number, response: Response) => (arrival: Arrival) =>
  arrival.random() < chance ? response : undefined;
const slow: Respond = ({ workMs }) => ({ afterMs: 10 * workMs });

/** Each of four providers works on one call at a time. */
function queueing(perSecond: number): Respond {
  const freeAt = [0, 0, 0, 0];
  const workMs = uneven((0.8 * 4000) / perSecond);
  return ({ provider, random }) => {
    freeAt[provider] = Math.max(freeAt[provider], performance.now()) + workMs(random);
    return { afterMs: freeAt[provider] - performance.now() };
  };
}

/** In each, the first provider is a bad one. */
const FAULTS: Record<string, Scenario> = {
  'fails at once': { respond: first(() => CRASH) },
  'fails late': { respond: first(({ workMs }) => ({ ...CRASH, afterMs: workMs })) },
  'fails one call in five': { respond: first(sometimes(0.2, CRASH)) },
  'fails, in a fleet of two': { weights: [1, 1], respond: first(() => CRASH) },
  'fails, and is light': { weights: [1, 10, 10], respond: first(() => CRASH) },
  'fails, and is heavy': { weights: [10, 1, 1], respond: first(() => CRASH) },
  'answers 404 at once': { respond: first(() => NOT_FOUND) },
  'answers half with 404': { respond: first(sometimes(0.5, NOT_FOUND)) },
  'is full': { respond: first(() => FULL) },
  sheds: { respond: first(() => SHED) },
  hangs: { respond: first(() => HANG) },
  'starts to hang': { respond: first(({ progress }) => (progress > 0.05 ? HANG : undefined)) },
  'hangs among 404s': { respond: first(() => HANG, sometimes(0.5, NOT_FOUND)) },
  'hangs among 500s': { respond: first(() => HANG, sometimes(0.3, CRASH)) },
  'is slow': { respond: first(slow) },
  'is slow, and light': { weights: [1, 10, 10], respond: first(slow) },
  'is new, and fails': { joinsAt: 0.1, respond: first(() => CRASH) },
  'is new, and hangs': { joinsAt: 0.1, respond: first(() => HANG) },
  'is new, and slow': { joinsAt: 0.1, respond: first(slow) },
};

const mean = (values: number[]) => values.reduce((sum, value) => sum + value, 0) / values.length;
const shareOf = (results: CallResult[], provider = 0) =>
  mean(results.map((result) => Number(result.provider === provider)));
const since = (progress: number, results: CallResult[]) =>
  results.filter((result) => result.progress >= progress);
const HARMS: Record<string, (result: CallResult) => number> = {
  'calls sent to it': ({ provider }) => Number(provider === 0),
  'calls lost': ({ isAnswered }) => Number(!isAnswered),
  'time to an answer': ({ isAnswered, latencyMs }) => (isAnswered ? latencyMs : 30_000),
};

/** Four standard errors of the difference between two such means. */
function noiseOf(values: number[]) {
  const average = mean(values);
  return 4 * Math.sqrt((2 * mean(values.map((value) => (value - average) ** 2))) / values.length);
}

beforeEach(() => {
  useVirtualClock(0);
  // The backoffs draw from it. Not a spy, which would keep a record of every call.
  const { random } = Math;
  Math.random = seededRandom(0);
  onTestFinished(() => {
    Math.random = random;
  });
});

describe.each(seeds.flatMap((seed) => Object.keys(TRAFFIC).map((kind) => ({ kind, seed }))))(
  'with $kind, on seed $seed',
  ({ kind, seed }) => {
    const run = (name: BalancerName, scenario: Scenario) =>
      simulate(name, scenario, TRAFFIC[kind], seed);

    test.each(Object.keys(FAULTS))('none is worse than random if a provider %s', async (fault) => {
      const control = await run('random', FAULTS[fault]);
      for (const name of NAMES.filter((each) => each !== 'random')) {
        const results = await run(name, FAULTS[fault]);
        for (const [harm, measure] of Object.entries(HARMS)) {
          const limit = mean(control.map(measure)) + noiseOf(control.map(measure));
          expect.soft(mean(results.map(measure)), `${name}: ${harm}`).toBeLessThanOrEqual(limit);
        }
      }
    });

    describe.each(LOAD_AWARE)('%s', (name) => {
      test.each([
        'fails at once',
        'fails late',
        'sheds',
        'hangs',
        'starts to hang',
        'is new, and fails',
      ])('all but drops a provider that %s', async (fault) => {
        expect(shareOf(since(0.2, await run(name, FAULTS[fault])))).toBeLessThan(0.08);
      });

      test.each<[string, Respond]>([
        ['are healthy', () => undefined],
        ['answer half with 404', sometimes(0.5, NOT_FOUND)],
        ['fail one call in ten', sometimes(0.1, CRASH)],
        ['fail', () => CRASH],
      ])('shares the calls among providers that all %s', async (_, respond) => {
        const results = await run(name, { respond });
        for (const provider of [0, 1, 2, 3]) {
          expect(Math.abs(shareOf(results, provider) - 0.25)).toBeLessThan(0.1);
        }
      });

      test.each<[string, Scenario]>([
        ['has healed', { respond: first(({ progress }) => (progress < 0.2 ? CRASH : undefined)) }],
        [
          'is quick again',
          { respond: first((call) => (call.progress < 0.2 ? slow(call) : undefined)) },
        ],
        ['is new', { joinsAt: 0.6, respond: () => undefined }],
        [
          'gives 404s in the usual time',
          { respond: first(({ workMs }) => ({ ...NOT_FOUND, afterMs: workMs })) },
        ],
      ])('gives its share to a provider that %s', async (_, scenario) => {
        expect(Math.abs(shareOf(since(0.6, await run(name, scenario))) - 0.25)).toBeLessThan(0.12);
      });

      test('is no slower than random on equal providers that are 80% busy', async () => {
        const timeOf = async (balancer: BalancerName) => {
          const traffic = { ...TRAFFIC[kind], timeoutMs: 600_000 };
          const results = await simulate(
            balancer,
            { respond: queueing(traffic.perSecond) },
            traffic,
            seed,
          );
          return mean(results.map(({ latencyMs }) => latencyMs));
        };
        expect(await timeOf(name)).toBeLessThan(await timeOf('random'));
      });

      test('takes from a provider only the pattern that fails there', async () => {
        const respond = first(({ pattern }) => (pattern === 'report' ? CRASH : undefined));
        const results = await run(name, { patterns: ['report', 'pay'], respond });
        const share = (wanted: string) =>
          shareOf(results.filter(({ pattern }) => pattern === wanted));
        expect(share('report')).toBeLessThan(0.09);
        expect(share('pay')).toBeGreaterThan(0.15);
      });

      test("gives a provider of 404s no more of a quick pattern for the others' reports", async () => {
        const respond = first(
          () => NOT_FOUND,
          ({ pattern, workMs }) => ({ afterMs: pattern === 'report' ? 50 * workMs : 1 }),
        );
        const results = await run(name, { patterns: ['report', 'pay'], respond });
        expect(shareOf(results.filter(({ pattern }) => pattern === 'pay'))).toBeLessThan(0.35);
      });

      test('follows weights, and leaves a standby alone', async () => {
        const results = await run(name, { weights: [6, 3, 1, 0], respond: () => undefined });
        expect(Math.abs(shareOf(results) - 0.6)).toBeLessThan(0.2);
        expect(shareOf(results, 3)).toBe(0);
      });
    });
  },
);

test.each(LOAD_AWARE)(
  '%s all but drops a hung handler whose callers soon give up',
  async (name) => {
    const traffic = { perSecond: 2, calls: 2000, timeoutMs: 1000, workMs: steady(300) };
    const respond = first(({ pattern }) => (pattern === 'report' ? HANG : undefined));
    const results = await simulate(
      name,
      { patterns: ['report', 'pay'], respond },
      traffic,
      seeds[0],
    );
    expect(shareOf(results.filter(({ pattern }) => pattern === 'report'))).toBeLessThan(0.08);
  },
);
