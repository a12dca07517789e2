// npm run test:overload -- [first seed] [seeds] [family]
// Scores the built LoadShedder on generated traffic, and exits with 1 if it misses a target.
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { FAMILIES } from './families.js';
import { judgeFamily, type Spread } from './score.js';

const [firstSeedText = '2001', seedsText = '80', onlyFamily] = process.argv.slice(2);
const [firstSeed, seeds] = [Number(firstSeedText), Number(seedsText)];
const names = Object.keys(FAMILIES).filter((name) => !onlyFamily || name === onlyFamily);
if (!Number.isInteger(firstSeed) || !Number.isInteger(seeds) || seeds < 1 || names.length === 0) {
  console.error('Usage: npm run test:overload -- [first seed] [seeds] [family]');
  console.error(`The families are ${Object.keys(FAMILIES).join(', ')}.`);
  process.exit(2);
}

// The shedder is not exported, so this reaches into the build.
const { LoadShedder } = await import(pathToFileURL(resolve('dist/esm/core/index.js')).href);

const row = (first: string, cells: string[]) =>
  first.padEnd(26) + cells.map((cell) => cell.padStart(9)).join('');
const figures = ({ median, worst }: Spread) => [median.toFixed(1), worst.toFixed(1)];

console.log(`Seeds ${firstSeed} to ${firstSeed + seeds - 1}, in percent: median, and worst decile`);
console.log(row('', ['goodput', 'worst', 'harm', 'worst']));
for (const name of names) {
  const { goodput, harm, meetsTargets } = judgeFamily(name, firstSeed, seeds, LoadShedder);
  const title = `${meetsTargets ? 'ok  ' : 'FAIL'} ${name}`;
  console.log(row(title, [...figures(goodput), ...figures(harm)]));
  if (!meetsTargets) process.exitCode = 1;
}
