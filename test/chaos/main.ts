import { subscribe } from 'node:diagnostics_channel';
import { parseArgs } from 'node:util';
import { Logger } from '@nestjs/common';
import { type ChaosSettings, runChaos } from './chaos.js';

const { values } = parseArgs({
  options: {
    calls: { type: 'string', default: '100000' },
    seed: { type: 'string', default: '1' },
    store: { type: 'string', default: 'redis' },
  },
});
let resends = 0;
subscribe('nestwire:retry', () => resends++);
Logger.overrideLogger(false);

const settings = {
  calls: Number(values.calls),
  seed: Number(values.seed),
  store: values.store,
  faultEvery: 1000,
};
const { violations, ...report } = await runChaos(settings as ChaosSettings);
console.log({ ...settings, resends, ...report });
console.log(
  violations.length === 0
    ? 'No call ran twice, and every caller was told the truth.'
    : violations.slice(0, 20).join('\n'),
);
process.exitCode = violations.length === 0 ? 0 : 1;
