import { defineConfig } from 'vitest/config';
import { alias } from '../vitest.config.js';

// Apart from `npm test`, because these are slow, or need system packages: tshark, haproxy and locales.
export default defineConfig({
  resolve: { alias },
  test: {
    include: ['test/{system,package,chaos}/*.test.ts'],
    globalSetup: 'test/support/global-setup.ts',
    setupFiles: 'reflect-metadata',
    maxWorkers: 2,
    hookTimeout: 120_000,
    testTimeout: 60_000,
    expect: { requireAssertions: true },
  },
});
