// Runs test/nacos against real servers of Nacos 2 and 3, which it fetches with Maven. It needs Linux,
// JDK 25 and Maven 3.10. Usage: node scripts/nacos.js [test filters]
import { execFileSync, spawnSync } from 'node:child_process';
import { copyFileSync, existsSync, readFileSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';

const run = (command, ...args) => execFileSync(command, args, { stdio: 'inherit' });

for (const major of ['2', '3']) {
  const folder = resolve(`node_modules/.cache/nestwire/nacos-${major}`);
  const [pom, fetched] = [`test/nacos/${major}/pom.xml`, join(folder, 'pom.xml')];
  if (!existsSync(fetched) || !readFileSync(fetched).equals(readFileSync(pom))) {
    console.log(`Fetching Nacos ${major}…`);
    rmSync(folder, { recursive: true, force: true });
    const goal = 'org.apache.maven.plugins:maven-dependency-plugin:3.11.0:copy-dependencies';
    run(
      'mvn',
      '-q',
      '-B',
      '-f',
      pom,
      goal,
      '-DincludeScope=runtime',
      `-DoutputDirectory=${folder}`,
      `-DmarkersDirectory=${folder}`,
    );
    copyFileSync(pom, fetched);
  }
  const lint = ['-Xlint:all,-path,-classfile', '-Werror', '-proc:none', '--release', '25'];
  run('javac', ...lint, '-cp', `${folder}/*`, '-d', folder, `test/nacos/${major}/Launcher.java`);
}

// Nacos opens its Raft port on every interface, whatever it is told. So the tests run in a network
// namespace that has only loopback.
const unshare = process.getuid() === 0 ? ['--net'] : ['--net', '--map-root-user'];
const vitest = ['node_modules/vitest/vitest.mjs', 'run', '--config', 'test/nacos/vitest.config.ts'];
const command = ['sh', '-c', 'ip link set lo up && exec "$@"', 'sh', process.execPath, ...vitest];
const { status, error } = spawnSync('unshare', [...unshare, ...command, ...process.argv.slice(2)], {
  stdio: 'inherit',
});
if (error) throw new Error('The Nacos tests need Linux, with unshare and ip.', { cause: error });
process.exitCode = status ?? 1;
