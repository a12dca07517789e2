import { spawnSync } from 'node:child_process';
import {
  cpSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';

const sources = readdirSync('packages', { recursive: true, encoding: 'utf8' })
  .map((path) => `packages/${path.replaceAll('\\', '/')}`)
  .filter((path) => path.endsWith('.ts') && !path.endsWith('.test.ts'));

it('no folder has more than 15 source files', () => {
  const folders = sources.map((path) => dirname(path));
  const isCrowded = (folder: string) => folders.filter((each) => each === folder).length > 15;
  expect([...new Set(folders)].filter(isCrowded)).toEqual([]);
});

it("only transport/nest imports Nest's internal files, or patches Nest", () => {
  const reaching = sources.filter((path) =>
    /from '@nestjs\/[\w-]+\/|\/patch\.js'/.test(readFileSync(path, 'utf8')),
  );
  expect([...new Set(reaching.map((path) => dirname(path)))].toSorted()).toEqual([
    'packages/transport/nest',
    'packages/transport/nest/entrances',
    'packages/transport/nest/lifecycle',
  ]);
});

it.each([
  ['packages/transport/pipeline/a.ts', "import '../once/b.js';", 'layers'],
  ['packages/transport/once/runs/a.ts', "export type * from '../../server/b.js';", 'layers'],
  ['packages/transport/nest/a.ts', "import '../errors/b.js';", 'layers'],
  ['packages/transport/server/a.ts', "import '../public.js';", 'layers'],
  [
    'packages/core/a.ts',
    'export const a = (b: number): number => (b = 1);',
    'no-assignment-in-expression',
  ],
  [
    'packages/core/a.ts',
    'export const a = (b: number): number[] => [b++];',
    'no-assignment-in-expression',
  ],
  ['packages/core/a.ts', 'export const a = [void Date.now()];', 'no-void-in-expression'],
])('in %s the linter refuses %s', (path, code, rule) => {
  const cwd = mkdtempSync(join(tmpdir(), 'lint-'));
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  for (const name of ['.oxlintrc.json', 'scripts/lint-rules.js', 'package.json'])
    cpSync(name, join(cwd, name));
  mkdirSync(join(cwd, dirname(path)), { recursive: true });
  writeFileSync(join(cwd, path), code);
  const linter = resolve('node_modules/oxlint/bin/oxlint');
  const { stdout } = spawnSync(process.execPath, [linter, '-f', 'unix', path], {
    cwd,
    encoding: 'utf8',
  });
  expect(stdout).toContain(`nestwire(${rule})`);
});
