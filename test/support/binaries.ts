import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';

const CACHE = resolve('node_modules/.cache/nestwire');

/**
 * Finds a server on the PATH. Failing that, on Debian or Ubuntu, it unpacks the package of the same
 * name under node_modules, which needs no root and installs nothing.
 */
export function obtainBinary(name: string) {
  if (!spawnSync(name, ['--version']).error) return { path: name, env: process.env };
  const root = join(CACHE, name);
  try {
    if (!existsSync(root)) unpack(name, root);
    const libraries = ['usr/lib', 'lib']
      .map((folder) => join(root, folder))
      .filter(existsSync)
      .flatMap((folder) => [folder, ...readdirSync(folder).map((entry) => join(folder, entry))]);
    const env = { ...process.env, LD_LIBRARY_PATH: libraries.join(':') };
    const path = ['usr/bin', 'usr/sbin'].map((folder) => join(root, folder, name)).find(existsSync);
    execFileSync(path!, ['--version'], { env });
    return { path: path!, env };
  } catch (cause) {
    throw new Error(
      `${name} is needed, and could not be fetched. Put it on the PATH: "apt-get install ${name}", or on macOS "brew install ${name.replace('redis-server', 'redis')}".`,
      { cause },
    );
  }
}

/**
 * Installs a package from conda-forge, such as `mysql-server=9.7`, and returns its `bin` folder. It is kept in
 * the temp folder, since a database that is started by root runs as another user, who must be able to read it.
 */
export function obtainFromConda(spec: string) {
  const prefix = join(tmpdir(), `nestwire-conda-${process.getuid!()}`, spec.replace('=', '-'));
  const installed = join(prefix, 'installed');
  if (existsSync(installed)) return join(prefix, 'bin');
  if (spawnSync('micromamba', ['--version']).error)
    throw new Error(
      `${spec} is needed, and comes from conda-forge. Put micromamba on the PATH: https://mamba.readthedocs.io`,
    );
  console.log(`Fetching ${spec} from conda-forge…`);
  // Two test files may get here at once, so each installs into a folder of its own.
  const work = `${prefix}-${process.pid}`;
  execFileSync('micromamba', ['create', '-y', '-q', '-p', work, '-c', 'conda-forge', spec]);
  writeFileSync(join(work, 'installed'), '');
  if (existsSync(installed)) rmSync(work, { recursive: true });
  else renameSync(work, prefix);
  return join(prefix, 'bin');
}

function unpack(name: string, root: string) {
  console.log(`Fetching ${name} from the system's package archive…`);
  const work = `${root}-${process.pid}`;
  for (const folder of ['lists/partial', 'archives/partial'])
    mkdirSync(join(work, folder), { recursive: true });
  const settings = [
    `Dir::State::Lists=${work}/lists`,
    `Dir::Cache=${work}`,
    `Dir::Cache::Archives=${work}/archives`,
    'Debug::NoLocking=1',
  ];
  const apt = (...args: string[]) =>
    execFileSync('apt-get', [...settings.flatMap((setting) => ['-o', setting]), '-qq', ...args], {
      stdio: 'pipe',
    });
  try {
    apt('update');
    apt('install', '--download-only', '--no-install-recommends', name);
    for (const file of readdirSync(join(work, 'archives')).filter((entry) =>
      entry.endsWith('.deb'),
    )) {
      execFileSync('dpkg-deb', ['-x', join(work, 'archives', file), join(work, 'root')]);
    }
    renameSync(join(work, 'root'), root);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}
