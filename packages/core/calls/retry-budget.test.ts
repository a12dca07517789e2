import { expect, test } from 'vitest';
import { RetryBudget } from './retry-budget.js';

function spendAll(budget: RetryBudget, timeMs: number) {
  let retries = 0;
  while (retries < 1e6 && budget.tryRetry(timeMs)) retries++;
  return retries;
}

test('allows a fifth of the calls of the last ten seconds, plus a hundred', () => {
  const budget = new RetryBudget();
  for (let call = 0; call < 1000; call++) budget.recordCall(0);
  expect(spendAll(budget, 9000)).toBe(300);
});

test('forgets older calls', () => {
  const budget = new RetryBudget();
  for (let call = 0; call < 1000; call++) budget.recordCall(0);
  expect(spendAll(budget, 10_000)).toBe(100);
});

test('in a long outage comes to 20% plus 10 a second', () => {
  const budget = new RetryBudget();
  let retries = 0;
  for (let second = 0; second < 100; second++) {
    for (let call = 0; call < 500; call++) budget.recordCall(second * 1000);
    retries += spendAll(budget, second * 1000);
  }
  expect(retries).toBe(100 * (100 + 10));
});
