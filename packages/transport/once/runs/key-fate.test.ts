import { expect, test } from 'vitest';
import { fateOf, type RunFacts } from './key-fate.js';

const ANSWERS = ['in-time', 'late', 'torn-down', 'maybe-undone'] as const;

// Every combination of facts. `*` stands for each value, and the last four columns are those of ANSWERS.
const TABLE = `
  not-started  *            *          release  release  release  release
  cut-off      *            *          abandon  abandon  abandon  abandon
  returned     *            *          store    store    abandon  abandon
  streamed     stayed       *          store    store    abandon  abandon
  streamed     left         *          abandon  abandon  abandon  abandon
  streamed     interrupted  *          abandon  abandon  abandon  abandon
  failed       *            requested  release  release  release  release
  failed       stayed       release    release  release  release  release
  failed       left         release    release  release  release  release
  failed       interrupted  release    abandon  abandon  abandon  abandon
  failed       stayed       replay     store    store    abandon  abandon
  failed       left         replay     store    store    abandon  abandon
  failed       interrupted  replay     abandon  abandon  abandon  abandon`;

const each = (given: string, all: string[]) => (given === '*' ? all : [given]);
const rows = TABLE.trim()
  .split('\n')
  .map((line) => line.trim().split(/ +/))
  .flatMap(([work, callers, onErrors, ...fates]) =>
    each(callers, ['stayed', 'left', 'interrupted']).flatMap((caller) =>
      each(onErrors, ['requested', 'release', 'replay']).map((onError) => ({
        facts: { work, caller, onError } as RunFacts,
        fates,
      })),
    ),
  );

test('the table has each combination of facts once', () => {
  const distinct = new Set(rows.map(({ facts }) => JSON.stringify(facts)));
  expect([rows.length, distinct.size]).toEqual([45, 45]);
});

test.each(rows)('$facts.work, $facts.caller, $facts.onError: $fates', ({ facts, fates }) => {
  expect(ANSWERS.map((answer) => fateOf({ ...facts, answer }))).toEqual(fates);
});
