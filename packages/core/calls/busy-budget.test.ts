import { expect, test } from 'vitest';
import { busy } from '../../protocol/index.js';
import { BusyBudget, BusyBudgets } from './busy-budget.js';

function spendAll(budget: BusyBudget, timeMs: number) {
  let count = 0;
  while (budget.trySpend(timeMs)) count++;
  return count;
}

test('it earns by time, by calls and by resends that are taken, up to a bound', () => {
  const budget = new BusyBudget();
  expect([spendAll(budget, 0), spendAll(budget, 1000)]).toEqual([30, 10]);
  for (let call = 0; call < 51; call++) budget.recordCall();
  expect(spendAll(budget, 1000)).toBe(10);
  budget.recordTaken(3);
  expect([spendAll(budget, 1000), spendAll(budget, 1e9)]).toEqual([4, 100]);
});

test('a pattern that is refused on its own account spends only its own budget', () => {
  const budgets = new BusyBudgets();
  const full = busy('RESOURCE_EXHAUSTED', '');
  const partial = { ...full, isPartial: true };
  const reports = budgets.after(partial, 'report');
  while (reports.trySpend(0)) reports.recordFull(0);
  expect(budgets.after(partial, 'report').trySpend(0)).toBe(false);
  for (const other of [budgets.after(partial, 'pay'), budgets.after(full, 'report')]) {
    expect([other.isFleetFull(0), other.trySpend(0)]).toEqual([false, true]);
  }
});
