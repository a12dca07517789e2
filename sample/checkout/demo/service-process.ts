import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { WireClient } from 'nestwire';
import type { ServiceName } from './identity.js';

export interface ServiceSettings {
  PORT: string;
  PEER_ADDRESS: string;
  DATABASE_URL: string;
  JWT_PUBLIC_KEY: string;
  SERVICE_TOKEN_FILE: string;
}

/** Starts and stops one of the services, as a supervisor would. */
export class ServiceProcess {
  private child?: ChildProcess;

  constructor(
    private readonly name: ServiceName,
    private readonly settings: ServiceSettings,
  ) {}

  /** Resolves once the service answers a ping. */
  async start(): Promise<void> {
    const main = fileURLToPath(new URL(`../${this.name}/main.js`, import.meta.url));
    const env = { ...process.env, ...this.settings, HOST: '127.0.0.1' };
    this.child = spawn(process.execPath, [main], { env, stdio: 'inherit' });
    const client = new WireClient({ host: '127.0.0.1', port: this.settings.PORT });
    try {
      while (this.isRunning) {
        const [{ state }] = await client.ping();
        if (state === 'ready') return;
        await sleep(50);
      }
      throw new Error(`The ${this.name} service did not start. Its own error is above.`);
    } finally {
      await client.close();
    }
  }

  async stop(signal: NodeJS.Signals): Promise<void> {
    if (!this.child || !this.isRunning) return;
    this.child.kill(signal);
    await once(this.child, 'exit');
  }

  private get isRunning(): boolean {
    return this.child?.exitCode === null && this.child.signalCode === null;
  }
}
