import { defineConfig } from 'vitest/config';
import { alias } from '../vitest.config.js';

// Apart from `npm test`, because it needs tshark.
export default defineConfig({
  resolve: { alias },
  test: {
    include: ['test/wireshark/*.test.ts'],
    setupFiles: 'reflect-metadata',
    testTimeout: 60_000,
  },
});
