import { defineConfig } from 'vitest/config';
import { alias } from '../vitest.config.js';

// Started by `npm run test:nacos`, which fetches the servers.
export default defineConfig({
  resolve: { alias },
  test: {
    include: ['test/nacos/*.test.ts'],
    setupFiles: 'reflect-metadata',
    maxWorkers: 2,
    testTimeout: 240_000,
    hookTimeout: 240_000,
    expect: { requireAssertions: true },
  },
});
