import { FAMILIES } from './families.js';
import { type Call, drawScenario, type Scenario } from './scenario.js';
import { NoShedder, type ShedderClass, Simulation } from './simulation.js';

/** In percent. An error of the handler's own, such as a 404, is an answer too. */
export interface Score {
  /**
   * The answers in time since the trouble began, as a share of what the troubled resource could give.
   * Hits in a cache need no resource, so they can take it above 100.
   */
  goodput: number;
  /** The share of the calls answered in time without shedding that are lost with it, call by call. */
  harm: number;
}

/** A figure's median over the seeds, and the value that the worst tenth of them reach. */
export interface Spread {
  median: number;
  worst: number;
}

export interface Verdict {
  goodput: Spread;
  harm: Spread;
  meetsTargets: boolean;
}

export function judgeFamily(
  name: string,
  firstSeed: number,
  seeds: number,
  Shedder: ShedderClass,
): Verdict {
  const scores = Array.from({ length: seeds }, (_, offset) => {
    const scenario = drawScenario(name, firstSeed + offset);
    const run = (Each: ShedderClass) => new Simulation(scenario, Each).run();
    return score(scenario, run(Shedder), run(NoShedder));
  });
  const goodput = spreadOf(scores.map((each) => each.goodput).sort((one, other) => one - other));
  const harm = spreadOf(scores.map((each) => each.harm).sort((one, other) => other - one));
  const { targets } = FAMILIES[name];
  const meetsTargets =
    goodput.median >= targets.medianGoodput &&
    goodput.worst >= targets.worstGoodput &&
    harm.worst <= targets.worstHarm;
  return { goodput, harm, meetsTargets };
}

function spreadOf(worstFirst: number[]): Spread {
  const { length } = worstFirst;
  return { median: worstFirst[length >> 1], worst: worstFirst[Math.ceil(length / 10) - 1] };
}

export function score(scenario: Scenario, shedding: Float64Array, without: Float64Array): Score {
  const { calls, groups, troubleAt, healAt, endAt } = scenario;
  let [good, answeredWithout, lost] = [0, 0, 0];
  for (const [index, call] of calls.entries()) {
    if (!isScored(call)) continue;
    if (call.group === 0 && call.at >= troubleAt && shedding[index] < endAt) good++;
    if (without[index] === Infinity) continue;
    answeredWithout++;
    if (shedding[index] === Infinity) lost++;
  }
  const possible =
    countPossible(scenario, troubleAt, healAt, groups[0].speed) +
    countPossible(scenario, healAt, endAt, 1);
  return { goodput: (100 * good) / possible, harm: (100 * lost) / Math.max(answeredWithout, 1) };
}

/** Replays and calls that fail at once are there to mislead the shedder, and would only pad its score. */
function isScored({ isReplay, fails, workMs }: Call): boolean {
  return !isReplay && !(fails && workMs === 0);
}

/** How many of the first group's calls in this time its resource could have answered in time. */
function countPossible(scenario: Scenario, from: number, to: number, speed: number): number {
  const { calls, groups, endAt } = scenario;
  let [workMs, fitting] = [0, 0];
  for (const call of calls) {
    if (call.group !== 0 || call.at < from || call.at >= to || !isScored(call)) continue;
    if (call.workMs < Infinity) workMs += call.workMs;
    if (call.workMs / speed < Math.min(call.timeoutMs, endAt - call.at)) fitting++;
  }
  if (fitting === 0) return 0;
  const capacityMs = groups[0].slots * groups[0].copies * speed * (to - from);
  return fitting * Math.min(1, capacityMs / workMs);
}
