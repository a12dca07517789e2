// Builds the package into dist/ and, with --programs, the sample and test programs into build/.
// What is newer than its sources is left as it is.
import { execFile } from 'node:child_process';
import { chmodSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';

const tsc = join(import.meta.dirname, 'tsc.js');
const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

async function build({ project, sources, outDir, type }) {
  const inputs = sources.flatMap((folder) =>
    readdirSync(folder, { recursive: true })
      .filter((name) => !name.includes('.data') && !name.endsWith('.test.ts'))
      .map((name) => join(folder, name)),
  );
  // Written last, so it is also the mark of a finished build.
  const mark = join(outDir, type ? 'package.json' : '.built');
  if (['tsconfig.json', project, ...inputs].every((path) => changedAt(path) < changedAt(mark)))
    return;
  rmSync(outDir, { recursive: true, force: true });
  await promisify(execFile)(process.execPath, [tsc, '-p', project]).catch((error) => {
    console.error(error.stdout || error.message);
    process.exit(1);
  });
  writeFileSync(mark, type ? `${JSON.stringify({ type })}\n` : '');
}

await Promise.all([
  build({
    project: 'packages/tsconfig.esm.json',
    sources: ['packages'],
    outDir: 'dist/esm',
    type: 'module',
  }),
  build({
    project: 'packages/tsconfig.cjs.json',
    sources: ['packages'],
    outDir: 'dist/cjs',
    type: 'commonjs',
  }),
]);
chmodSync('dist/esm/cli/index.js', 0o755);
if (process.argv.includes('--programs')) {
  await build({
    project: 'scripts/tsconfig.programs.json',
    sources: ['sample', 'test'],
    outDir: 'build',
  });
}
