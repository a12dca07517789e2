import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { locked, Project } from './installed-app.js';

const VERSION = '1.3.14';
/** Bun's makers publish one package for each platform. The baseline build runs on any x64 processor. */
const BUN = `@oven/bun-${process.platform}-${process.arch === 'arm64' ? 'aarch64' : 'x64-baseline'}`;

const app = new Project();

test('a provider and a client work under Bun, and let it exit', { timeout: 240_000 }, async () => {
  app.write({
    'package.json': { type: 'module' },
    'tsconfig.json': {
      compilerOptions: { experimentalDecorators: true, emitDecoratorMetadata: true },
    },
    // Kept as text, since Bun compiles it there.
    'main.ts': readFileSync('test/package/bun-app.txt', 'utf8'),
  });
  await app.install(
    (await app.pack()).tarball,
    `${BUN}@${VERSION}`,
    ...locked(
      '@nestjs/common',
      '@nestjs/core',
      '@nestjs/microservices',
      'rxjs',
      'reflect-metadata',
    ),
  );
  // Bun must fetch no package, report no crash, and write no cache in the home folder.
  const env = { DO_NOT_TRACK: '1', BUN_RUNTIME_TRANSPILER_CACHE_PATH: '0' };
  const bun = join(app.path, 'node_modules', BUN, 'bin/bun');
  expect(JSON.parse(await app.succeed(bun, ['--no-install', 'main.ts'], { env }))).toEqual({
    bun: VERSION,
    small: { text: 'héllo', at: '1970-01-01T00:00:00.000Z' },
    isLargeWhole: true,
    wholePages: 100,
    note: 'seen',
    charges: [1, 1, 2],
    failure: 'UNIMPLEMENTED',
  });
});
