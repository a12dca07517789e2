// Runs the end-to-end and auth suites on the oldest supported release of each Nest major. Each gets a
// copy of the project under .old-nest/, with its own Nest; all else resolves to the checkout's packages.
// Usage: node scripts/old-nest.js [major] [test filters]
import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';

const COPIED = ['packages', 'test', 'sample', 'docs', 'dist', 'build', 'tsconfig.json'];
// These test what lies below Nest.
const SKIPPED = [
  'broadcast',
  'client-options',
  'connection',
  'connection-age',
  'discovery-faults',
  'event-order',
  'hardening',
  'issuers',
  'keys',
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
  'rotation',
  'unix-sockets',
];
const manifest = JSON.parse(readFileSync('package.json', 'utf8'));
const releases = JSON.parse(readFileSync('scripts/old-nest.json', 'utf8'));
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

for (const each of major ? [major] : Object.keys(releases)) {
  const folder = resolve('.old-nest', each);
  console.log(`Nest ${releases[each]['@nestjs/core']}`);
  // Sentry and nestjs-cls load Nest, so they go beside the old one. Sentry must not bring another
  // OpenTelemetry.
  install(folder, {
    ...asLocked('@sentry/nestjs'),
    ...asLocked('nestjs-cls'),
    ...asLocked('@opentelemetry/api'),
    ...releases[each],
  });
  for (const path of COPIED) {
    rmSync(join(folder, path), { recursive: true, force: true });
    cpSync(path, join(folder, path), { recursive: true });
  }
  const suites = filters.length > 0 ? filters : ['test/e2e', 'test/auth'];
  const excluded = SKIPPED.flatMap((name) => ['--exclude', `**/${name}.test.ts`]);
  const options = ['--config', 'test/vitest.config.ts', ...excluded];
  const vitest = resolve('node_modules/vitest/vitest.mjs');
  const { status } = spawnSync(process.execPath, [vitest, 'run', ...options, ...suites], {
    cwd: folder,
    stdio: 'inherit',
  });
  if (status !== 0) process.exitCode = 1;
}
