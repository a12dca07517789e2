import { expect, onTestFinished, test, vi } from 'vitest';
import { instanceOf } from '../../../test/contracts/registry.contract.js';
import { CarryOver } from './carry-over.js';

test('a provider is carried for one period after it was last listed, however many losses follow', () => {
  const clock = vi.spyOn(performance, 'now');
  onTestFinished(() => clock.mockRestore());
  const [old, current] = [instanceOf('orders', 1), instanceOf('orders', 2)];
  const carryOver = new CarryOver(1000);
  carryOver.apply([old]);
  const lists = [0, 600, 1200].map((time) => {
    clock.mockReturnValue(time);
    carryOver.start();
    return carryOver.apply([current]);
  });
  expect(lists).toEqual([[current, old], [current, old], [current]]);
});
