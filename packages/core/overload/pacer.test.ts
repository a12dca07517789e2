import { expect, test } from 'vitest';
import { seededRandom } from '../../../test/support/random.js';
import { Pacer, PacerLane, Workload } from './pacer.js';

/** A pacer on a virtual clock. Calls of one cost are one workload. */
function virtualPacer(otherWorkMs = () => 0) {
  let [time, owedMs] = [0, 0];
  let endTurn: (() => void) | undefined;
  const pacer = new Pacer(
    () => time,
    (step) => (endTurn = step),
  );
  const workloads = new Map<number, Workload>();
  return {
    now: () => time + owedMs,
    offer(lane: PacerLane, costMs: number, isWanted = () => true) {
      if (!workloads.has(costMs)) workloads.set(costMs, new Workload());
      const start = () => isWanted() && ((owedMs += costMs), true);
      if (pacer.tryStart(workloads.get(costMs)!)) start();
      else pacer.wait(lane, workloads.get(costMs)!, start);
    },
    /** Gives the time that the turn's calls took, or undefined if no turn is open. */
    endTurn() {
      const [step, turnMs] = [endTurn, owedMs];
      time += owedMs + otherWorkMs();
      [owedMs, endTurn] = [0, undefined];
      step?.();
      return step && turnMs;
    },
  };
}

/** Offers calls of these costs at once, in one lane. Gives the length of each turn that started any, and the order of the starts. */
function pace(costsMs: number[], isWanted = (_index: number) => true, otherWorkMs = 0) {
  const [pacer, lane] = [virtualPacer(() => otherWorkMs), new PacerLane()];
  const [turnsMs, order] = [[] as number[], [] as number[]];
  for (const [index, costMs] of costsMs.entries())
    pacer.offer(lane, costMs, () => isWanted(index) && (order.push(index), true));
  for (let turnMs; (turnMs = pacer.endTurn()) !== undefined;) if (turnMs > 0) turnsMs.push(turnMs);
  return { turnsMs, order };
}

test('after its first turn it starts about 10 ms of calls in each, in order', () => {
  const costs = Array.from({ length: 2000 }, (_, index) => (index % 10 === 0 ? 3 : 0.05));
  const { turnsMs, order } = pace(costs);
  expect(Math.max(...turnsMs.slice(5))).toBeLessThan(15);
  expect(turnsMs.length).toBeLessThan(100);
  expect(order).toEqual([...costs.keys()]);
});

test('calls that are dearer than a turn go one at a time, and cheap ones share theirs by the hundred', () => {
  expect(Math.max(...pace(Array(200).fill(50)).turnsMs.slice(3))).toBe(50);
  expect(pace(Array(5000).fill(0.005)).turnsMs.length).toBeLessThan(15);
});

test('cheap calls are not held back for other work that keeps the event loop busy', () => {
  expect(pace(Array(500).fill(0.01), undefined, 50).turnsMs.length).toBeLessThan(10);
});

test('calls that are no longer wanted take no share of a turn', () => {
  expect(pace(Array(1000).fill(1), (index) => index < 10 || index === 999).turnsMs).toEqual([
    10, 1,
  ]);
});

test.each([
  [1, 5, 0.05],
  [1, 5, 5],
  [8, 50, 0.05],
  [8, 50, 2],
])(
  'beside %s lanes of %s ms calls, %s cheap calls a ms wait for a turn or two',
  (lanes, heavyMs, perMs) => {
    const [pacer, cheap] = [virtualPacer(), new PacerLane()];
    for (const lane of Array.from({ length: lanes }, () => new PacerLane()))
      for (let call = 0; call < 3000; call++) pacer.offer(lane, heavyMs);
    const waitsMs: number[] = [];
    for (let offered = 0; pacer.now() < 10_000; pacer.endTurn()) {
      for (const offeredAt = pacer.now(); offered < perMs * offeredAt; offered++)
        pacer.offer(cheap, 0.02, () => (waitsMs.push(pacer.now() - offeredAt), true));
    }
    expect(waitsMs.length).toBeGreaterThan(0.95 * perMs * 10_000);
    // The first tenth is left for the costs to be learned.
    expect(Math.max(...waitsMs.slice(waitsMs.length / 10))).toBeLessThan(3 * Math.max(heavyMs, 10));
  },
);

test('lanes that all have a backlog get equal shares of the time, whatever their calls cost', () => {
  const pacer = virtualPacer();
  const spentMs = new Map([0.1, 2, 30].map((costMs) => [costMs, 0]));
  for (const costMs of spentMs.keys()) {
    const lane = new PacerLane();
    for (let offeredMs = 0; offeredMs < 9000; offeredMs += costMs)
      pacer.offer(lane, costMs, () => (spentMs.set(costMs, spentMs.get(costMs)! + costMs), true));
  }
  while (pacer.now() < 9000) pacer.endTurn();
  expect([...spentMs.values()].map((ms) => Math.round(ms / 750))).toEqual([4, 4, 4]);
});

test('a call that comes as an unwanted one ends is started, in a lane that was idle', () => {
  const [pacer, lane, other] = [virtualPacer(), new PacerLane(), new PacerLane()];
  let hasStarted = false;
  for (let call = 0; call < 10; call++) pacer.offer(lane, 1);
  pacer.offer(lane, 1, () => (pacer.offer(other, 1, () => (hasStarted = true)), false));
  while (pacer.endTurn() !== undefined);
  expect(hasStarted).toBe(true);
});

test.each([
  [8, 8],
  [15, 15],
  [5, 100],
  [200, 200],
])(
  'beside other work of %s to %s ms in each turn, a cheap call every ms is kept up with',
  (least, most) => {
    const random = seededRandom(1);
    const [pacer, lane] = [virtualPacer(() => least + (most - least) * random()), new PacerLane()];
    const waitsMs: number[] = [];
    for (let offered = 0; pacer.now() < 60_000; pacer.endTurn()) {
      for (const offeredAt = pacer.now(); offered < offeredAt; offered++)
        pacer.offer(lane, 0.02, () => (waitsMs.push(pacer.now() - offeredAt), true));
    }
    const late = waitsMs.filter((ms) => ms > 5 * most);
    expect(waitsMs.length).toBeGreaterThan(59_000);
    expect(late.length / waitsMs.length).toBeLessThan(0.02);
  },
);

test('heavy calls are paced again once the other work has ended', () => {
  let otherWorkMs = 100;
  const [pacer, lane] = [virtualPacer(() => otherWorkMs), new PacerLane()];
  for (let call = 0; call < 5000; call++) pacer.offer(lane, 5);
  while (pacer.now() < 5000) pacer.endTurn();
  otherWorkMs = 0;
  const turnsMs = Array.from({ length: 200 }, () => pacer.endTurn()!);
  expect(Math.max(...turnsMs)).toBeLessThan(1000);
  expect(Math.max(...turnsMs.slice(30))).toBeLessThan(25);
});

test('calls that take no time that the clock can show go on sharing their turns', () => {
  const [pacer, lane] = [virtualPacer(), new PacerLane()];
  for (let turn = 0; turn < 1000; turn++) {
    pacer.offer(lane, 0);
    pacer.endTurn();
  }
  let started = 0;
  for (let call = 0; call < 100; call++) pacer.offer(lane, 0, () => (started++, true));
  expect(started).toBe(100);
});
