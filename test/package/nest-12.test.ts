import { spawn } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { clientOf } from '../support/apps.js';
import { freePort } from '../support/ports.js';
import { own, stop } from '../support/processes.js';
import { locked, Project } from './installed-app.js';

const app = new Project();
let paths: string[];

beforeAll(async () => {
  const packed = await app.pack();
  paths = packed.paths;
  app.write({ 'package.json': { type: 'module' } });
  await app.install(
    packed.tarball,
    ...locked(
      '@nestjs/common',
      '@nestjs/core',
      '@nestjs/microservices',
      'rxjs',
      'reflect-metadata',
      'typescript',
      '@types/node',
    ),
  );
}, 240_000);

test('the tarball holds the builds, the docs and the dissector, and nothing of the tests or the sample', () => {
  expect(paths).toEqual(
    expect.arrayContaining([
      'dist/esm/auth/index.d.ts',
      'dist/cjs/redis/index.js',
      'docs/protocol.md',
      'packages/protocol/nestwire.lua',
    ]),
  );
  expect(paths.filter((path) => /\.test\.|^(test|sample|build)\//.test(path))).toEqual([]);
});

test("the README's example compiles and runs in an ESM app that has none of the optional peers", async () => {
  for (const name of ['ioredis', 'passport', 'jose', '@opentelemetry'])
    expect(existsSync(join(app.path, 'node_modules', name))).toBe(false);
  const port = await freePort();
  const blocks = [
    ...readFileSync('README.md', 'utf8').matchAll(/```ts\n\/\/ (\S+\.ts)\n([^]*?)```/g),
  ];
  app.write(
    Object.fromEntries(
      blocks.map(([, name, code]) => [name, code.replaceAll('4000', String(port))]),
    ),
  );
  const compilerOptions = {
    module: 'nodenext',
    target: 'es2023',
    types: ['node'],
    strict: true,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
  };
  app.write({ 'tsconfig.json': { compilerOptions } });
  await app.succeed('npx', ['tsc']);

  const provider = own(
    spawn(process.execPath, ['provider.js'], { cwd: app.path, stdio: 'ignore' }),
  );
  onTestFinished(() => stop(provider));
  await clientOf(port, { host: 'localhost', connectTimeoutMs: 30_000 }).connect();
  expect(await app.succeed(process.execPath, ['consumer.js'])).toMatch(/\b6\b\S*\n$/);
  expect(
    await app.succeed('npx', ['nestwire', 'call', 'sum', '[1, 2, 3]', '-a', `localhost:${port}`]),
  ).toBe('6\n');
});

test('the ESM and CommonJS copies know each other', async () => {
  const script = `import { createRequire } from 'node:module';
    import * as esm from 'nestwire';
    const cjs = createRequire(import.meta.url)('nestwire');
    console.log(esm.WireError !== cjs.WireError, new cjs.WireError({ message: 'x' }) instanceof esm.WireError, esm.WIRE_TRANSPORT === cjs.WIRE_TRANSPORT);`;
  expect(
    await app.succeed(process.execPath, ['--input-type=module', '-e', script], {
      env: { NO_COLOR: '1' },
    }),
  ).toBe('true true true\n');
});

test('the command line says when it needs ioredis', async () => {
  expect(
    await app.run('npx', ['nestwire', 'services', '--redis', `127.0.0.1:${await freePort()}`]),
  ).toMatchObject({ code: 2, stderr: expect.stringContaining('"ioredis"') });
});
