import { type ChildProcess, spawn } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Cluster, Redis } from 'ioredis';
import { obtainBinary } from './binaries.js';
import { freePort, HOST } from './ports.js';
import { own, stop } from './processes.js';
import { until } from './waiting.js';

const ignore = () => undefined;

/** A user with the ACL that security guides recommend, which among other things forbids INFO. */
export const LIMITED_ACL = 'user app on >secret ~* &* +@all -@dangerous';
export const LIMITED_USER = { username: 'app', password: 'secret', enableReadyCheck: false };

export function connectRedis(port: number, options = {}, Client = Redis) {
  return new Client({ host: HOST, port, ...options }).on('error', ignore);
}

/** A redis-server of the test's own. */
export class RedisServer {
  child!: ChildProcess;
  private readonly folder = mkdtempSync(join(tmpdir(), 'nestwire-redis-'));
  private readonly clients: Redis[] = [];
  /** A client for the test itself. */
  readonly admin: Redis;

  private constructor(
    readonly port: number,
    private readonly args: string[],
    private readonly env: object,
  ) {
    this.admin = this.connect({
      lazyConnect: true,
      retryStrategy: () => 20,
      maxRetriesPerRequest: null,
    });
  }

  static async start(lines: string[] = [], args: string[] = [], env = {}) {
    const server = new RedisServer(await freePort(), args, env);
    const base = [`bind ${HOST}`, `port ${server.port}`, `dir ${server.folder}`];
    writeFileSync(
      join(server.folder, 'redis.conf'),
      [...base, ...(args.length ? [] : ['save ""']), ...lines].join('\n'),
    );
    await server.launch();
    return server;
  }

  get url() {
    return `redis://${HOST}:${this.port}`;
  }

  async launch() {
    const { path, env } = obtainBinary('redis-server');
    this.child = own(
      spawn(path, [join(this.folder, 'redis.conf'), ...this.args], {
        env: { ...env, ...this.env },
        stdio: 'ignore',
      }),
    );
    await until(() => this.admin.ping().catch(ignore));
  }

  connect(options = {}, Client = Redis) {
    const client = connectRedis(this.port, options, Client);
    this.clients.push(client);
    return client;
  }

  kill() {
    return stop(this.child);
  }

  async close() {
    for (const client of this.clients) client.disconnect();
    await this.kill();
    rmSync(this.folder, { recursive: true, force: true });
  }
}

/** Three masters. */
export async function startCluster() {
  const nodes: RedisServer[] = [];
  const busPorts: number[] = [];
  for (let index = 0; index < 3; index++) {
    busPorts.push(await freePort());
    nodes.push(await RedisServer.start(['cluster-enabled yes', `cluster-port ${busPorts[index]}`]));
    const slots = [Math.ceil((index * 16384) / 3), Math.ceil(((index + 1) * 16384) / 3) - 1];
    await nodes[index].admin.call('CLUSTER', 'ADDSLOTSRANGE', ...slots);
    await nodes[index].admin.call('CLUSTER', 'SET-CONFIG-EPOCH', index + 1);
    await nodes[index].admin.call('CLUSTER', 'MEET', HOST, nodes[0].port, busPorts[0]);
  }
  for (const { admin } of nodes)
    await until(
      async () => String(await admin.call('CLUSTER', 'INFO')).includes('cluster_state:ok'),
      30_000,
    );
  const clients: Cluster[] = [];
  return {
    nodes,
    connect(options = {}, Client = Cluster) {
      clients.push(new Client([{ host: HOST, port: nodes[0].port }], options).on('error', ignore));
      return clients.at(-1)!;
    },
    async close() {
      for (const client of clients) client.disconnect();
      await Promise.all(nodes.map((node) => node.close()));
    },
  };
}

/** A master, its replica and one sentinel, which fails over once the master has been silent for `downAfterMs`. */
export async function startSentinel(downAfterMs = 1000) {
  const master = await RedisServer.start(['repl-diskless-sync-delay 0']);
  const replica = await RedisServer.start([`replicaof ${HOST} ${master.port}`]);
  await until(async () =>
    (await replica.admin.info('replication')).includes('master_link_status:up'),
  );
  const sentinel = await RedisServer.start(
    [
      `sentinel monitor main ${HOST} ${master.port} 1`,
      `sentinel down-after-milliseconds main ${downAfterMs}`,
      'sentinel failover-timeout main 3000',
    ],
    ['--sentinel'],
  );
  await until(
    async () =>
      JSON.stringify(await sentinel.admin.call('SENTINEL', 'REPLICAS', 'main')).includes('"ok"'),
    30_000,
  );
  return {
    master,
    replica,
    connect: (options = {}, Client = Redis) =>
      sentinel.connect(
        { sentinels: [{ host: HOST, port: sentinel.port }], name: 'main', ...options },
        Client,
      ),
    close: () => Promise.all([master, replica, sentinel].map((server) => server.close())),
  };
}
