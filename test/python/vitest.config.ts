import { defineConfig } from 'vitest/config';
import { alias } from '../vitest.config.js';

// Started by `npm run test:python`, which sets PYTHON to an interpreter that has msgpack.
export default defineConfig({
  resolve: { alias },
  test: { include: ['test/python/*.test.ts'], setupFiles: 'reflect-metadata', testTimeout: 60_000 },
});
