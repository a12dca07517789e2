// Runs the end-to-end and auth suites on the lowest version of every peer range, in one run for each
// Nest major. Each run gets a copy of the project under .old-nest/. The floors are installed there, with
// the packages of old-nest.json that suit that Nest; all else resolves to the checkout's packages.
// Usage: node scripts/old-nest.js [major] [test filters]
import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { floorsByNestMajor } from './peer-floors.js';

const COPIED = ['packages', 'test', 'sample', 'docs', 'dist', 'build', 'scripts', 'tsconfig.json'];
// These test what lies below Nest.
const SKIPPED = [
  'broadcast',
  'client-options',
  'connection',
  'connection-age',
  'discovery-faults',
  'event-order',
  'hardening',
  'limits',
  'options',
  'other-providers',
  'overload',
  'pauses',
  'protobuf-codec',
  'recovery',
  'replay-codecs',
  'retries',
  'retries-never-worse',
  'unix-sockets',
];
// These test what lies below Nest too, but through a peer. They run where that peer is at a floor.
const SUITES_OF_PEERS = {
  ioredis: ['test/redis/acl.test.ts', 'test/redis/spans.test.ts'],
  jose: ['test/auth/issuers.test.ts', 'test/auth/keys.test.ts'],
  jsonwebtoken: ['test/auth/keys.test.ts', 'test/auth/rotation.test.ts'],
};
const manifest = JSON.parse(readFileSync('package.json', 'utf8'));
const floors = floorsByNestMajor(manifest.peerDependencies);
const companions = JSON.parse(readFileSync('scripts/old-nest.json', 'utf8'));
const { packages } = JSON.parse(readFileSync('package-lock.json', 'utf8'));
const asLocked = (name) => ({ [name]: packages[`node_modules/${name}`].version });
const [major, ...filters] = process.argv.slice(2);

function install(folder, dependencies) {
  const path = join(folder, 'package.json');
  const { name, type, exports } = manifest;
  const wanted = JSON.stringify({ name, type, exports, dependencies });
  const isInstalled = existsSync(join(folder, 'node_modules/.package-lock.json'));
  if (isInstalled && readFileSync(path, 'utf8') === wanted) return;
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  writeFileSync(path, wanted);
  const flags = ['--legacy-peer-deps', '--ignore-scripts', '--prefer-offline', '--no-audit'];
  execFileSync('npm', ['install', ...flags, '--loglevel=error'], { cwd: folder, stdio: 'inherit' });
}

/** Loads both builds of every entry point, as an app in that folder would. */
function loadEntryPoints(folder) {
  const names = Object.entries(manifest.exports)
    .filter(([, target]) => target.import)
    .map(([path]) => manifest.name + path.slice(1));
  const program = `for (const name of ${JSON.stringify(names)}) {
    await import(name);
    (await import('node:module')).createRequire(import.meta.url)(name);
  }`;
  const args = ['--input-type=module', '--eval', program];
  execFileSync(process.execPath, args, { cwd: folder, stdio: 'inherit' });
}

/** The arguments that tell Vitest which files to run beside these floors. */
function selectionFor(pins) {
  const wanted = Object.keys(pins).flatMap((name) => SUITES_OF_PEERS[name] ?? []);
  const unwanted = [
    ...SKIPPED.map((name) => `**/${name}.test.ts`),
    ...Object.values(SUITES_OF_PEERS)
      .flat()
      .filter((path) => !wanted.includes(path)),
  ];
  return ['test/e2e', 'test/auth', ...wanted, ...unwanted.flatMap((path) => ['--exclude', path])];
}

for (const each of major ? [major] : Object.keys(floors)) {
  const folder = resolve('.old-nest', each);
  const pins = floors[each];
  console.log(
    Object.entries(pins)
      .map((pin) => pin.join('@'))
      .join(' '),
  );
  // Sentry and nestjs-cls load Nest, so they go beside the old one. Sentry must not bring another
  // OpenTelemetry.
  install(folder, {
    ...asLocked('@sentry/nestjs'),
    ...asLocked('nestjs-cls'),
    ...asLocked('@opentelemetry/api'),
    ...companions[each],
    ...pins,
  });
  for (const path of COPIED) {
    rmSync(join(folder, path), { recursive: true, force: true });
    cpSync(path, join(folder, path), { recursive: true });
  }
  loadEntryPoints(folder);
  const suites = filters.length > 0 ? filters : selectionFor(pins);
  const options = ['--config', 'test/vitest.config.ts'];
  const vitest = resolve('node_modules/vitest/vitest.mjs');
  const { status } = spawnSync(process.execPath, [vitest, 'run', ...options, ...suites], {
    cwd: folder,
    stdio: 'inherit',
  });
  if (status !== 0) process.exitCode = 1;
}
