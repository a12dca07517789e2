import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import type { DataFolder } from './platform/data-folder.js';
import { Database } from './platform/database.js';
import { settings } from './platform/settings.js';

/** Something that stands between the gateway and an order provider. */
export interface Link {
  readonly address: string;
  connectTo(port: number): void;
}

/** The shop's four processes: a sign-in service, two order providers and an HTTP gateway. */
export class Shop {
  /** The sign-in service and the order providers, as `host:port`. Set by `start`. */
  readonly providers = { identity: '', orders: [] as string[] };
  private readonly children = new Map<string, ChildProcess>();
  private links: readonly Link[] = [];

  constructor(
    readonly data: DataFolder,
    private readonly redisPrefix: string,
  ) {}

  /** Resolves to the gateway's URL. */
  async start(gatewayPort: string, links: readonly Link[] = []): Promise<string> {
    this.data.prepare();
    new Database(this.data.databasePath).onModuleDestroy();
    this.links = links;
    const orders = [1, 2].map((worker) => this.startOrders(worker));
    const [identityPort, ...addresses] = await Promise.all([
      this.launch('identity', 'identity', {}),
      ...orders,
    ]);
    this.providers.identity = `${settings.host}:${identityPort}`;
    this.providers.orders = addresses;
    const where = { ORDERS: addresses.join(), IDENTITY: this.providers.identity };
    return `http://${settings.host}:${await this.launch('gateway', 'gateway', { ...where, PORT: gatewayPort })}`;
  }

  /** Starts an order provider, or starts it again. Resolves to the address that the gateway dials. */
  async startOrders(worker: number): Promise<string> {
    const link = this.links.at(worker - 1);
    const port = await this.launch(`orders-${worker}`, 'orders', {
      WORKER_ID: String(worker),
      ADVERTISE: link?.address,
    });
    link?.connectTo(port);
    return link?.address ?? `${settings.host}:${port}`;
  }

  /** Sets a provider's breakpoint, where it will be killed. */
  async killAtBreakpoint(name: string): Promise<void> {
    const child = this.children.get(name)!;
    child.send('set breakpoint');
    await once(child, 'message');
    child.once('message', () => child.kill('SIGKILL'));
  }

  wasKilled(name: string): boolean {
    return this.children.get(name)?.signalCode === 'SIGKILL';
  }

  /** Stops one process gracefully. */
  async stop(name: string): Promise<void> {
    const child = this.children.get(name);
    if (!child || child.exitCode !== null || child.signalCode !== null) return;
    // Windows has no SIGTERM that a process can handle.
    if (process.platform === 'win32') child.disconnect();
    else child.kill('SIGTERM');
    await once(child, 'exit');
  }

  async close(): Promise<void> {
    for (const name of [...this.children.keys()].reverse()) await this.stop(name);
  }

  private launch(name: string, folder: string, variables: NodeJS.ProcessEnv): Promise<number> {
    const env = {
      ...process.env,
      PORT: '0',
      SHOP_DATA: this.data.path,
      REDIS_PREFIX: this.redisPrefix,
      ...variables,
    };
    const child = fork(new URL(`${folder}/main.js`, import.meta.url), { env });
    this.children.set(name, child);
    return new Promise((resolve, reject) => {
      child.once('message', resolve);
      child.once('exit', () =>
        reject(new Error(`The ${name} process did not start. Its own error is above.`)),
      );
    });
  }
}
