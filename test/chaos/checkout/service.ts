import { type ChildProcess, spawn } from 'node:child_process';
import { WireClient } from 'nestwire';
import { HOST } from '../../support/ports.js';
import { own, stop } from '../../support/processes.js';
import { until } from '../../support/waiting.js';

const LOG_CHARS = 20_000;

/** A compiled program that serves on `env.PORT`, and can be killed and started again. */
export class Service {
  /** The end of what its processes have printed. */
  log = '';
  private child?: ChildProcess;

  constructor(
    private readonly args: string[],
    private readonly env: { PORT: string } & NodeJS.ProcessEnv,
  ) {}

  async start() {
    const child = own(spawn(process.execPath, this.args, { env: { ...process.env, ...this.env } }));
    this.child = child;
    for (const output of [child.stdout, child.stderr])
      output.on('data', (chunk) => (this.log = `${this.log}${chunk}`.slice(-LOG_CHARS)));
    const client = new WireClient({ host: HOST, port: this.env.PORT });
    const isReady = async () => {
      this.checkAlive();
      return (await client.ping())[0].state === 'ready';
    };
    await until(isReady, 60_000).finally(() => client.close());
  }

  /** Another instance, which has not been started. */
  with(env: NodeJS.ProcessEnv) {
    return new Service(this.args, { ...this.env, ...env });
  }

  freeze() {
    this.child!.kill('SIGSTOP');
  }

  /** Nothing but the test may end a service: not a database that restarts, nor a cut link. */
  checkAlive() {
    const end = this.child?.exitCode ?? this.child?.signalCode ?? undefined;
    if (end !== undefined) throw new Error(`${this.args.at(-1)} ended with ${end}:\n${this.log}`);
  }

  async killAndStart() {
    this.checkAlive();
    await this.kill();
    await this.start();
  }

  async kill() {
    const { child } = this;
    this.child = undefined;
    if (child) await stop(child, 'SIGKILL');
  }
}
