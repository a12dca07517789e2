import { Logger } from '@nestjs/common';
import { expect, test } from 'vitest';
import { runCheckout } from '../chaos/checkout/checkout.js';
import { FAULTS, type Strike } from '../chaos/checkout/faults.js';

Logger.overrideLogger(false);
const LIMIT = { timeout: 240_000 };

/** Each of these takes an event away after it was taken, and before it was handled. */
const LOSSES: Strike[] = [
  { fault: "remove orders' token" },
  { fault: 'kill payments', at: ['charging', 'before COMMIT'] },
  { fault: 'kill orders', at: ['settling', 'before COMMIT'] },
];

test('under every kind of fault, the orders and the charges match', LIMIT, async () => {
  const report = await runCheckout({
    seed: 1,
    strikes: [
      ...LOSSES,
      { fault: 'kill orders', at: ['placing', 'during COMMIT'] },
      { fault: 'cut the links', at: ['charging', 'during COMMIT'] },
      { fault: "restart payments' database", at: ['charging', 'during COMMIT'] },
      { fault: "restart orders' database", at: ['placing', 'before COMMIT'] },
      { fault: "remove payments' token" },
    ],
  });
  expect(report.violations).toEqual([]);
  expect(Object.keys(report.faults).toSorted()).toEqual(Object.keys(FAULTS).toSorted());
  const { orders, doubleClicks, clickErrors, repeatedJobs } = report;
  const seen = {
    paid: orders.paid,
    cancelled: orders.cancelled,
    doubleClicks,
    unknownClicks: clickErrors.unknown,
    ...repeatedJobs,
  };
  expect(Object.entries(seen).filter(([, count]) => count === 0)).toEqual([]);
});

test('with a plain emit, the same test finds orders that are left pending', LIMIT, async () => {
  const { violations } = await runCheckout({ seed: 1, strikes: LOSSES, plainEmit: true });
  expect(violations).toContainEqual(expect.stringContaining('is pending, with the payments []'));
  expect(violations).toContainEqual(expect.stringMatching(/is pending, with the payments \[\w/));
});
