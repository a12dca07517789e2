// jose is an ES module, which Jest's `require` cannot load in a CommonJS app.
import { readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { locked, Project } from './installed-app.js';

const app = new Project();
const NEST_11 = ['common', 'core', 'microservices'].map((name) => `@nestjs/${name}@11.1.4`);
const TOOLS = ['typescript@5.8.3', 'jest@29.7.0', 'ts-jest@29.4.0'];
const NO_REQUIRE_OF_ESM = '--no-experimental-require-module';

beforeAll(async () => {
  // Kept as text, since it is run there and not here.
  app.write({
    'package.json': {},
    'jose.spec.js': readFileSync('test/package/jose.spec.txt', 'utf8'),
  });
  const { tarball } = await app.pack();
  const others = locked(
    'jose',
    'rxjs',
    'reflect-metadata',
    'passport',
    'passport-jwt',
    'jsonwebtoken',
  );
  await app.install(tarball, ...NEST_11, '@nestjs/passport@11.0.5', ...TOOLS, ...others);
}, 300_000);

async function runJest(flags: string[], config = '{}') {
  const jest = ['node_modules/jest/bin/jest.js', '--json', '--runInBand', '--config', config];
  const { stdout, stderr } = await app.run(process.execPath, [...flags, ...jest]);
  return { passed: JSON.parse(stdout || '{}').numPassedTests, stderr };
}

test.each([[[]], [['--experimental-vm-modules']]])(
  'tokens are verified under Jest on Nest 11, with no set-up and the flags %j',
  async (flags) => {
    const { passed, stderr } = await runJest(flags);
    expect(passed, stderr).toBe(3);
  },
);

test(
  'where Node cannot load jose, the error gives the cause, and its cure works',
  { timeout: 180_000 },
  async () => {
    const { stderr } = await runJest([NO_REQUIRE_OF_ESM]);
    expect(stderr).toMatch(/"jose", which is installed but could not be loaded: .*"Jest and jose"/);
    const guide = readFileSync('docs/testing.md', 'utf8');
    const [, config] = /## Jest and jose.*?```json(.*?)```/s.exec(guide)!;
    const cured = await runJest([NO_REQUIRE_OF_ESM], config.trim());
    expect(cured.passed, cured.stderr).toBe(3);
  },
);

test('where jose is missing, the error says to install it', async () => {
  const [path, aside] = ['node_modules/jose', 'node_modules/aside'].map((name) =>
    join(app.path, name),
  );
  renameSync(path, aside);
  onTestFinished(() => renameSync(aside, path));
  expect((await runJest([])).stderr).toContain('needs the package "jose". Install it.');
});
