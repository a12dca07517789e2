// That the simulator can tell a bad shedder. `npm run test:overload` runs it on the real one.
import { expect, test } from 'vitest';
import { judgeFamily } from './score.js';
import { NoShedder } from './simulation.js';

class RefusesAll extends NoShedder {
  override refuses() {
    return true;
  }
}

test('with no shedding, a calm provider meets its targets and an overloaded one does not', () => {
  expect(judgeFamily('calm', 1, 5, NoShedder).meetsTargets).toBe(true);
  const { goodput, harm, meetsTargets } = judgeFamily('single', 1, 5, NoShedder);
  expect([goodput.median < 25, harm.worst, meetsTargets]).toEqual([true, 0, false]);
});

test('needless refusals count as harm', () => {
  const { harm, meetsTargets } = judgeFamily('no-queue', 1, 5, RefusesAll);
  expect([harm.median, meetsTargets]).toEqual([100, false]);
});
