import { expect, onTestFinished, test, vi } from 'vitest';
import { Discovery } from '../discovery/discovery.js';
import { FixedRegistry } from '../discovery/fixed-registry.js';
import { ProviderPool } from './provider-pool.js';

vi.mock('./dialer.js', () => import('../../../test/balancing/simulated-dialer.js'));

test('an ejected provider is probed at once when the last one that is left falls silent', async () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const registry = new FixedRegistry([1, 2].map((port) => ({ host: 'p', port })));
  const discovery = new Discovery(registry, { name: '', group: '', version: '' });
  const listener: any = new Proxy({}, { get: () => () => undefined });
  const pool = new ProviderPool(discovery, { connectTimeoutMs: 2000 } as never, listener);
  pool.start();
  const [paused, frozen] = pool.list();

  for (let count = 0; count < 5; count++) paused.recordSilence();
  expect(pool.preferred).toEqual([frozen]);
  for (let count = 0; count < 5; count++) frozen.recordSilence();
  await vi.advanceTimersByTimeAsync(0);
  expect(pool.preferred).toContain(paused);
  paused.recordAnswer();
  expect(pool.preferred).toEqual([paused]);
});
