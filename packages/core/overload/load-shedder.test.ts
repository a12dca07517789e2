// Single situations, by name. `npm run test:overload` scores the shedder on generated traffic.
import { describe, expect, test } from 'vitest';
import { seededRandom } from '../../../test/support/random.js';
import { LoadShedder, type Ticket } from './load-shedder.js';

const TIMEOUT_MS = 500;
const FLOW = {};
/** Says when a call that starts now will end. */
type Handler = (time: number) => number;

/** So many slots, taken in order. */
function database(slots: number, queryMs: (time: number) => number): Handler {
  const freeAt = Array<number>(slots).fill(0);
  return (time) => {
    freeAt.sort((one, other) => one - other);
    const startAt = Math.max(freeAt[0], time);
    return (freeAt[0] = startAt + queryMs(startAt));
  };
}

/**
 * Runs on a virtual clock, with Poisson arrivals. Gives, for each second, what became of the calls made in it.
 * Only the refusals of calls with the usual timeout are counted.
 */
function simulate(
  seconds: number,
  perSecond: (second: number) => number,
  handler: Handler,
  [pausedAt, resumedAt] = [0, 0],
  timeoutOf = () => TIMEOUT_MS,
) {
  const [shedder, random] = [new LoadShedder(), seededRandom(1)];
  const tally = Array.from({ length: seconds }, () => ({ inTime: 0, refused: 0 }));
  const endings = new Map<number, { ticket: Ticket; admittedAt: number; timeoutMs: number }[]>();
  let [nextAt, unread] = [0, 0];
  for (let time = 0; time < seconds * 1000 + TIMEOUT_MS; time++) {
    const second = Math.min(Math.floor(time / 1000), seconds - 1);
    for (; nextAt <= time && time < seconds * 1000; unread++)
      nextAt -= (1000 * Math.log(1 - random())) / perSecond(second);
    if (time >= pausedAt && time < resumedAt) continue;
    for (; unread > 0; unread--) {
      const timeoutMs = timeoutOf();
      if (shedder.refuses(time, FLOW, timeoutMs)) {
        if (timeoutMs === TIMEOUT_MS) tally[second].refused++;
        continue;
      }
      const due = Math.ceil(handler(time));
      const endsAt = due >= pausedAt && due < resumedAt ? resumedAt + 1 : due;
      const ticket = shedder.admit(time, FLOW, timeoutMs);
      if (!endings.has(endsAt)) endings.set(endsAt, []);
      endings.get(endsAt)!.push({ ticket, admittedAt: time, timeoutMs });
    }
    for (const { ticket, admittedAt, timeoutMs } of endings.get(time) ?? []) {
      shedder.finish(ticket, time, true);
      if (time - admittedAt < timeoutMs) tally[Math.floor(admittedAt / 1000)].inTime++;
    }
  }
  const sum = (field: 'inTime' | 'refused', from: number, to: number) =>
    tally.slice(from, to).reduce((total, each) => total + each[field], 0);
  return {
    goodput: (from: number, to = seconds) => sum('inTime', from, to) / (to - from),
    refused: (from = 0) => sum('refused', from, seconds),
  };
}

describe('under overload, it keeps 90% of the capacity', () => {
  test.each([1.05, 1.2, 2, 5, 20])('at %s times that, for a minute', (load) => {
    expect(
      simulate(
        60,
        () => 250 * load,
        database(5, () => 20),
      ).goodput(5),
    ).toBeGreaterThan(0.9 * 250);
  });

  test.each([
    ['queries of uneven length', 5, (draw: number) => -20 * Math.log(1 - draw), 250],
    ['a slow database with many slots', 100, () => 200, 500],
    ['a few calls a second', 1, () => 100, 10],
  ])('with %s', (_, slots, queryMs, capacity) => {
    const random = seededRandom(2);
    const { goodput } = simulate(
      60,
      () => 2 * capacity,
      database(slots, () => queryMs(random())),
    );
    expect(goodput(5)).toBeGreaterThan(0.9 * capacity);
  });

  test('when the database becomes five times slower', () => {
    const { goodput } = simulate(
      30,
      () => 200,
      database(5, (time) => (time < 5000 ? 20 : 100)),
    );
    expect(goodput(10)).toBeGreaterThan(0.9 * 50);
  });
});

test('a queue behind hits in a cache is found too', () => {
  const [random, queue] = [seededRandom(2), database(5, () => 20)];
  const { goodput } = simulate(
    60,
    () => 1000,
    (time) => (random() < 0.5 ? time + 1 : queue(time)),
  );
  expect(goodput(10)).toBeGreaterThan(0.8 * 500);
});

test.each([3, 10])('it has recovered 2 s after a spike of %s times the capacity', (load) => {
  const { goodput, refused } = simulate(
    12,
    (second) => (second === 3 || second === 4 ? 250 * load : 150),
    database(5, () => 20),
  );
  expect([goodput(7) > 140, refused(7)]).toEqual([true, 0]);
});

test('it recovers after a time in which every call hung for good', () => {
  const { refused, goodput } = simulate(
    12,
    () => 100,
    (time) => (time > 2000 && time < 5000 ? Infinity : time + 20),
  );
  expect([refused() > 0, refused(7), goodput(7) > 90]).toEqual([true, 0, true]);
});

test('callers who never wait long enough for the handler do not keep it refusing the others', () => {
  const random = seededRandom(4);
  const { refused } = simulate(
    30,
    () => 80,
    (time) => time + (time > 5000 && time < 6500 ? 900 : 350),
    undefined,
    () => (random() < 0.5 ? TIMEOUT_MS : 100),
  );
  expect([refused() > 0, refused(16)]).toEqual([true, 0]);
});

describe('a healthy provider refuses nothing', () => {
  const random = seededRandom(3);
  test.each<[string, (second: number) => number, Handler, [number, number]?]>([
    ['near its capacity', () => 225, database(5, () => 20)],
    ['with slow handlers', () => 500, (time) => time + 450],
    ['with quick and slow calls mixed', () => 500, (time) => time + (random() < 0.1 ? 2 : 450)],
    [
      'with latencies all over the timeout',
      (second) => (second < 5 ? 5 : 1000),
      (time) => time + 1 + 480 * random(),
    ],
    ['with a few calls that hang', () => 200, (time) => (random() < 0.01 ? Infinity : time + 20)],
    ['with a handler that becomes slower', () => 200, (time) => time + (time < 5000 ? 20 : 300)],
    [
      'with a handler that becomes slower as its load rises',
      (second) => (second < 5 ? 20 : 400),
      (time) => time + (time < 5000 ? 20 : 300),
    ],
    [
      'with a handler that answers in batches',
      () => 200,
      (time) => 350 * Math.ceil((time + 1) / 350),
    ],
    ['in a burst', (second) => (second === 5 ? 10_000 : 2), (time) => time + 200],
    ['through a pause of its process', () => 200, (time) => time + 20, [5000, 6000]],
    [
      'through a short pause of its database',
      () => 200,
      (time) => (time > 5000 && time < 5300 ? 5300 : time) + 20,
    ],
  ])('%s', (_, perSecond, handler, pause) => {
    expect(simulate(20, perSecond, handler, pause).refused()).toBe(0);
  });

  test('once it has learned that its handler now takes most of the timeout', () => {
    expect(
      simulate(
        30,
        () => 200,
        (time) => time + (time < 5000 ? 20 : 450),
      ).refused(12),
    ).toBe(0);
  });
});

describe('after a hang, a handler with no queue is not kept under a limit', () => {
  const random = seededRandom(5);
  test.each([
    ['that takes 0.9 deadlines', () => 450, 0.99],
    ['that takes 0.7 to 1.1 deadlines', () => 350 + 200 * random(), 0.9],
    ['that takes 0.5 to 1.5 deadlines', () => 250 + 500 * random(), 0.8],
  ])('%s', (_, latencyMs, leastShare) => {
    const { refused } = simulate(
      100,
      () => 60,
      (time) => (time < 3000 ? time + 20 : time < 5000 ? Infinity : time + latencyMs()),
    );
    expect(refused()).toBeGreaterThan(50);
    expect(1 - refused(20) / (80 * 60)).toBeGreaterThan(leastShare);
  });
});

test('a handler that takes most of its deadline is served in full soon after a stall', () => {
  const { refused, goodput } = simulate(
    14,
    () => 100,
    (time) => (time > 5000 && time < 7000 ? 7000 : time) + 400,
  );
  expect([refused() > 0, goodput(8, 10) > 85]).toEqual([true, true]);
});

describe('behind 20 overdue calls', () => {
  /** A flow that has answered in 20 ms, and whose later calls have all waited for over a second. */
  function stuck() {
    const shedder = new LoadShedder();
    shedder.finish(shedder.admit(0, FLOW, TIMEOUT_MS), 20, true);
    for (let time = 100; time < 120; time++) shedder.admit(time, FLOW, TIMEOUT_MS);
    expect(shedder.refuses(1200, FLOW, TIMEOUT_MS)).toBe(false);
    return { shedder, latest: shedder.admit(1200, FLOW, TIMEOUT_MS) };
  }

  test('a call is refused, unless it has more time or is of a flow that is not held up', () => {
    const { shedder } = stuck();
    expect(shedder.refuses(1300, FLOW, TIMEOUT_MS)).toBe(true);
    expect(shedder.refuses(1300, FLOW, 5000)).toBe(false);
    expect(shedder.refuses(1300, {}, TIMEOUT_MS)).toBe(false);
  });

  test.each([
    ['an answer', 1, true, false],
    ['a failure that has waited as an answer would', 300, false, false],
    ['a failure at once', 1, false, true],
  ])('%s, to a later call', (_, latencyMs, hasSucceeded, isStillRefused) => {
    const { shedder, latest } = stuck();
    shedder.finish(latest, 1200 + latencyMs, hasSucceeded);
    shedder.admit(1500, FLOW, TIMEOUT_MS);
    expect(shedder.refuses(1510, FLOW, TIMEOUT_MS)).toBe(isStillRefused);
  });

  test('a probe that turns out to be a replay leaves room for another', () => {
    const { shedder, latest } = stuck();
    expect(shedder.refuses(1300, FLOW, TIMEOUT_MS)).toBe(true);
    shedder.withdraw(latest, 1301);
    expect(shedder.refuses(1302, FLOW, TIMEOUT_MS)).toBe(false);
  });
});

describe('beside reports that have 5 s', () => {
  /** Gives the times at which lookups are refused. They have 500 ms, and stop when that is up. */
  function refusedLookups(perSecond: number, lookupMs: Handler, reportMs: Handler) {
    const [shedder, random, reports] = [new LoadShedder(), seededRandom(6), {}];
    const endings = new Map<number, (() => void)[]>();
    const refusedAt: number[] = [];
    function offer(time: number, flow: object, timeoutMs: number, latencyMs: number) {
      if (shedder.refuses(time, flow, timeoutMs)) return flow === FLOW && refusedAt.push(time);
      const ticket = shedder.admit(time, flow, timeoutMs);
      const stops = flow === FLOW && latencyMs > timeoutMs;
      const endsAt = time + Math.ceil(stops ? timeoutMs : latencyMs);
      const end = () =>
        stops ? shedder.withdraw(ticket, endsAt) : shedder.finish(ticket, endsAt, true);
      return endings.set(endsAt, [...(endings.get(endsAt) ?? []), end]);
    }
    for (let time = 0; time < 30_000; time++) {
      if (time % 20 === 0) offer(time, reports, 5000, reportMs(time));
      if (random() < perSecond / 1000) offer(time, FLOW, TIMEOUT_MS, lookupMs(time));
      for (const end of endings.get(time) ?? []) end();
    }
    return refusedAt;
  }

  const random = seededRandom(7);
  test.each([
    ['are slow', () => 1500 + 1000 * random()],
    ['hang', () => Infinity],
  ])('and %s, no lookup is refused for being now quick and now less so', (_, reportMs) => {
    expect(refusedLookups(2, () => 20 + 180 * random(), reportMs)).toEqual([]);
  });

  test('and hang, one slow lookup does not have the later ones refused', () => {
    let slowOnes = 1;
    const lookupMs = (time: number) => (time > 7000 && slowOnes-- > 0 ? 450 : 10);
    expect(
      refusedLookups(1, lookupMs, (time) => (time > 2000 ? Infinity : 10)).length,
    ).toBeLessThan(3);
  });

  test('and hang, lookups are served again soon after their own hang', () => {
    const refusedAt = refusedLookups(
      40,
      (time) => (time > 4000 && time < 6000 ? Infinity : 10),
      (time) => (time > 4000 ? Infinity : 10),
    );
    expect(refusedAt.length).toBeGreaterThan(0);
    expect(refusedAt.at(-1)).toBeLessThan(7500);
  });
});
