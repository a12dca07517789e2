// Checks sample/python, and runs it against real providers. It needs Python 3.15, with venv and pip.
import { execFileSync } from 'node:child_process';
import { copyFileSync, existsSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';

const venv = resolve('node_modules/.cache/nestwire/python');
const python = join(venv, 'bin/python');
const env = { ...process.env, PYTHON: python, PYTHONDONTWRITEBYTECODE: '1' };
const run = (command, ...args) => execFileSync(command, args, { stdio: 'inherit', env });

const lists = ['sample/python/requirements.txt', 'scripts/python-tools.txt'];
const copyOf = (index) => join(venv, `installed-${index}.txt`);
const isInstalled = (list, index) =>
  existsSync(copyOf(index)) && readFileSync(copyOf(index)).equals(readFileSync(list));
if (!lists.every(isInstalled)) {
  run('python3', '-m', 'venv', '--clear', venv);
  run(
    python,
    '-m',
    'pip',
    'install',
    '--quiet',
    '--disable-pip-version-check',
    ...lists.flatMap((list) => ['-r', list]),
  );
  lists.forEach((list, index) => copyFileSync(list, copyOf(index)));
}

run(python, '-m', 'ruff', 'format', '--no-cache', '--check', 'sample/python');
run(python, '-m', 'ruff', 'check', '--no-cache', 'sample/python');
run(
  python,
  '-m',
  'mypy',
  '--cache-dir',
  join(venv, 'mypy'),
  '--config-file',
  'sample/python/pyproject.toml',
  'sample/python',
);
run(
  process.execPath,
  'node_modules/vitest/vitest.mjs',
  'run',
  '--config',
  'test/python/vitest.config.ts',
);
