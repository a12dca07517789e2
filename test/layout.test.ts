import { readdirSync, readFileSync } from 'node:fs';
import { dirname, posix } from 'node:path';
import { expect, it } from 'vitest';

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
  expect([...new Set(reaching.map((path) => dirname(path)))]).toEqual(['packages/transport/nest']);
});

it.each([
  ['nest', []],
  ['errors', ['nest']],
])('transport/%s imports only the layers below it', (layer, below) => {
  const allowed = [layer, ...below].map((name) => `packages/transport/${name}`);
  allowed.push('packages/core', 'packages/protocol');
  const imported = sources
    .filter((path) => dirname(path) === allowed[0])
    .flatMap((path) =>
      Array.from(readFileSync(path, 'utf8').matchAll(/from '(\.[^']+)'/g), ([, specifier]) =>
        posix.join(allowed[0], specifier),
      ),
    );
  expect(imported.filter((path) => !allowed.includes(dirname(path)))).toEqual([]);
});
