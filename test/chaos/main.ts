import { subscribe } from 'node:diagnostics_channel';
import { parseArgs } from 'node:util';
import { Logger } from '@nestjs/common';
import { seededRandom } from '../support/random.js';
import { type ChaosSettings, runChaos } from './chaos.js';
import { runCheckout } from './checkout/checkout.js';
import { drawStrikes } from './checkout/faults.js';

const { values } = parseArgs({
  options: {
    only: { type: 'string' },
    seed: { type: 'string', default: '1' },
    calls: { type: 'string', default: '100000' },
    store: { type: 'string', default: 'redis' },
    faults: { type: 'string', default: '140' },
    'plain-emit': { type: 'boolean', default: false },
  },
});
if (values.only && !['calls', 'checkout'].includes(values.only))
  throw new Error('--only takes "calls" or "checkout".');
const seed = Number(values.seed);
Logger.overrideLogger(false);

function conclude(violations: string[], success: string) {
  if (violations.length === 0) return console.log(success);
  console.log(`${violations.length} violations:\n${violations.slice(0, 20).join('\n')}`);
  process.exitCode = 1;
}

async function strikeCalls() {
  let resends = 0;
  subscribe('nestwire:retry', () => resends++);
  const settings = { calls: Number(values.calls), seed, store: values.store, faultEvery: 1000 };
  const { violations, ...report } = await runChaos(settings as ChaosSettings);
  console.log({ ...settings, resends, ...report });
  conclude(violations, 'No call ran twice, and every caller was told the truth.');
}

async function strikeCheckout() {
  const strikes = drawStrikes(Number(values.faults), seededRandom(seed));
  const plainEmit = values['plain-emit'];
  const { violations, ...report } = await runCheckout({ seed, strikes, plainEmit });
  console.log({ seed, plainEmit, ...report });
  conclude(violations, 'Every paid order has one charge, and every charge has its paid order.');
}

if (values.only !== 'checkout') await strikeCalls();
if (values.only !== 'calls') await strikeCheckout();
