import { performance } from 'node:perf_hooks';
import { expect, test, vi } from 'vitest';
import { ThrottledLog } from './throttled-log.js';

test('logs five lines of a kind in ten seconds, then says how many it left out', () => {
  const clock = vi.spyOn(performance, 'now').mockReturnValue(0);
  const lines: string[] = [];
  const log = new ThrottledLog({ warn: (line) => lines.push(line) });
  for (let count = 0; count < 100; count++) log.warn('noisy', 'a');
  log.warn('other', 'b');
  clock.mockReturnValue(10_000);
  log.warn('noisy', 'c');
  clock.mockRestore();
  expect(lines).toEqual(['a', 'a', 'a', 'a', 'a', 'b', 'c (95 like this went unlogged.)']);
});
