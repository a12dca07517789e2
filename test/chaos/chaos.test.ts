import { Logger } from '@nestjs/common';
import { expect, test } from 'vitest';
import { record } from '../support/channels.js';
import { runChaos } from './chaos.js';

Logger.overrideLogger(false);
const settings = { calls: 6000, seed: 1, faultEvery: 450 };

test.each(['redis', 'memory'] as const)(
  'under faults, with the %s store, no call runs twice and no caller is misled',
  async (store) => {
    const resends = record('nestwire:retry');
    const { violations, told, faults } = await runChaos({ ...settings, store });
    expect(violations).toEqual([]);
    expect(Object.keys(faults)).toHaveLength(10);
    expect(resends.length).toBeGreaterThan(20);
    expect(told.reply).toBeGreaterThan(settings.calls / 2);
    expect(told.handled).toBeGreaterThan(settings.calls / 6);
  },
);

test('the same run catches a store that forgets', async () => {
  const { violations } = await runChaos({ ...settings, store: 'forgetful' });
  expect(violations).toContainEqual(expect.stringMatching(/^keyed \d+ ran twice/));
  expect(violations).toContainEqual(expect.stringMatching(/^confirmed.* ran twice/));
});

test('the audit catches a plain emit that is taken for a confirmation', async () => {
  const careless = { ...settings, calls: 400, skipsConfirmation: true };
  const { violations } = await runChaos({ ...careless, store: 'redis' });
  expect(violations).toContainEqual(expect.stringContaining('before every handler had succeeded'));
  expect(violations).toContainEqual(expect.stringContaining('was confirmed, and not committed'));
});
