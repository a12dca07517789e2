import { execFileSync, spawn } from 'node:child_process';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import mysql from 'mysql2/promise';
import pg from 'pg';
import { obtainFromConda } from './binaries.js';
import { freePort, HOST } from './ports.js';
import { own, stop } from './processes.js';
import { until } from './waiting.js';

const MYSQL = 'mysql-server=9.6';

const ignore = () => undefined;

/** A data folder, and who is to run the server: neither database runs as root. */
function homeOf(user: string) {
  const cwd = mkdtempSync(join(tmpdir(), `nestwire-${user}-`));
  if (process.getuid!() !== 0) return { cwd, stdio: 'ignore' as const };
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, user])));
  chownSync(cwd, uid, gid);
  return { cwd, uid, gid, stdio: 'ignore' as const };
}

/** A PostgreSQL of the test's own, from Debian's package. */
export async function startPostgres(flags = ['-F']) {
  const versions = '/usr/lib/postgresql';
  if (!existsSync(versions)) throw new Error('PostgreSQL is needed: "apt-get install postgresql".');
  const bin = join(versions, readdirSync(versions).at(-1)!, 'bin');
  const [home, port] = [homeOf('postgres'), await freePort()];
  execFileSync(
    join(bin, 'initdb'),
    ['-D', home.cwd, '-U', 'app', '-A', 'trust', '--no-sync'],
    home,
  );
  const args = ['-D', home.cwd, '-h', HOST, '-p', `${port}`, '-k', '', '-N', '200', ...flags];
  const launch = () => own(spawn(join(bin, 'postgres'), args, home));
  let child = launch();
  const url = `postgres://app@${HOST}:${port}/postgres`;
  const pool = new pg.Pool({ connectionString: url, max: 80 }).on('error', ignore);
  await until(() => pool.query('SELECT 1').catch(ignore));
  return {
    url,
    pool,
    /** An immediate stop, which ends every session with no checkpoint, and then crash recovery. */
    async restart() {
      await stop(child, 'SIGQUIT');
      child = launch();
      await until(() => pool.query('SELECT 1').catch(ignore), 60_000);
    },
    async close() {
      await stop(child, 'SIGQUIT');
      void pool.end();
      rmSync(home.cwd, { recursive: true, force: true });
    },
  };
}

/** A MariaDB of the test's own, from Debian's package. */
export async function startMariaDb() {
  if (!existsSync('/usr/sbin/mariadbd'))
    throw new Error('MariaDB is needed: "apt-get install mariadb-server".');
  const home = homeOf('mysql');
  const common = ['--no-defaults', `--datadir=${home.cwd}`, '--innodb-log-file-size=8M'];
  execFileSync('mariadb-install-db', [...common, '--auth-root-authentication-method=normal'], home);
  return serveMySql('/usr/sbin/mariadbd', common, home);
}

/** A real MySQL of the test's own, from conda-forge. Some faults do not show on MariaDB. */
export async function startMySql() {
  const mysqld = join(obtainFromConda(MYSQL), 'mysqld');
  const home = homeOf('mysql');
  const common = [
    '--no-defaults',
    `--datadir=${home.cwd}`,
    '--innodb-redo-log-capacity=8M',
    '--innodb-flush-method=nosync',
    '--innodb-doublewrite=OFF',
    '--performance-schema=OFF',
    '--skip-log-bin',
  ];
  execFileSync(mysqld, [...common, '--initialize-insecure'], home);
  const setUp = join(home.cwd, 'set-up.sql');
  writeFileSync(setUp, 'CREATE DATABASE test;\n');
  return serveMySql(mysqld, [...common, '--mysqlx=OFF', `--init-file=${setUp}`], home);
}

async function serveMySql(program: string, flags: string[], home: ReturnType<typeof homeOf>) {
  const port = await freePort();
  const args = [`--bind-address=${HOST}`, `--port=${port}`, `--socket=${home.cwd}/socket`];
  const child = own(spawn(program, [...flags, ...args], home));
  const url = `mysql://root@${HOST}:${port}/test`;
  const pool = mysql.createPool({ uri: url, connectionLimit: 40 });
  await until(() => pool.query('SELECT 1').catch(ignore), 30_000);
  return {
    url,
    pool,
    async close() {
      await pool.end();
      await stop(child);
      rmSync(home.cwd, { recursive: true, force: true });
    },
  };
}

/** A PgBouncer in transaction mode, from Debian's package, before the PostgreSQL at `postgresUrl`. */
export async function startPgBouncer(postgresUrl: string, settings: Record<string, number> = {}) {
  if (!existsSync('/usr/sbin/pgbouncer'))
    throw new Error('PgBouncer is needed: "apt-get install pgbouncer".');
  const [home, port] = [homeOf('postgres'), await freePort()];
  const url = new URL(postgresUrl);
  const lines = [
    '[databases]',
    `* = host=${url.hostname} port=${url.port} user=${url.username}`,
    '[pgbouncer]',
    `listen_addr = ${HOST}`,
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = any',
    'pool_mode = transaction',
    ...Object.entries(settings).map(([name, value]) => `${name} = ${value}`),
  ];
  writeFileSync(join(home.cwd, 'pgbouncer.ini'), lines.join('\n'));
  const child = own(spawn('/usr/sbin/pgbouncer', ['pgbouncer.ini'], home));
  url.port = `${port}`;
  const pool = new pg.Pool({ connectionString: url.href, max: 80 }).on('error', ignore);
  await until(() => pool.query('SELECT 1').catch(ignore));
  return {
    url: url.href,
    pool,
    async close() {
      await stop(child);
      void pool.end();
      rmSync(home.cwd, { recursive: true, force: true });
    },
  };
}
