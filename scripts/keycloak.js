// Runs test/keycloak against a real Keycloak, which it fetches with Maven. It needs JDK 25, Maven
// 3.10 and tar. Usage: node scripts/keycloak.js
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';

const VERSION = '26.7.3';
const folder = resolve('node_modules/.cache/nestwire');
const archive = join(folder, `keycloak-quarkus-dist-${VERSION}.tar.gz`);

if (!existsSync(archive)) {
  console.log('Fetching Keycloak…');
  const goal = 'org.apache.maven.plugins:maven-dependency-plugin:3.11.0:copy';
  const artifact = `-Dartifact=org.keycloak:keycloak-quarkus-dist:${VERSION}:tar.gz`;
  execFileSync('mvn', ['-q', '-B', goal, artifact, `-DoutputDirectory=${folder}`], {
    stdio: 'inherit',
  });
}

const vitest = [
  'node_modules/vitest/vitest.mjs',
  'run',
  '--config',
  'test/keycloak/vitest.config.ts',
];
const env = { ...process.env, KEYCLOAK_ARCHIVE: archive };
process.exitCode = spawnSync(process.execPath, vitest, { stdio: 'inherit', env }).status ?? 1;
