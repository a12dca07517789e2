// Moleculer's TCP transporter as a peer, with its default options apart from discovery.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { Server } from 'node:net';
import { resolve } from 'node:path';
import { HOST } from '../support/ports.js';
import type { Setup } from './contestants.js';

/** A folder of its own, since it asks for an older ioredis than this project has. */
const FOLDER = resolve('node_modules/.cache/nestwire/moleculer');

export function installMoleculer() {
  if (existsSync(`${FOLDER}/node_modules/moleculer`)) return;
  const flags = ['--prefix', FOLDER, '--ignore-scripts', '--loglevel=error'];
  execFileSync('npm', ['install', ...flags, 'moleculer@0.14'], { stdio: 'inherit' });
}

export async function startBroker(nodeID: 'provider' | 'consumer', setup: Setup, actions?: object) {
  const { ServiceBroker } = createRequire(`${FOLDER}/`)('moleculer');
  const urls = [`${HOST}:${setup.port}/provider`, `${HOST}:${setup.consumerPort}/consumer`];
  const transporter = { type: 'TCP', options: { udpDiscovery: false, urls } };
  const broker = new ServiceBroker({ nodeID, transporter, logger: false });
  if (actions) broker.createService({ name: 'bench', actions });

  // It has no option for the address to listen on, and would take every interface.
  const listen = Reflect.get(Server.prototype, 'listen') as Function;
  Server.prototype.listen = function (this: Server, given: any, ...rest: unknown[]) {
    const options = typeof given === 'object' ? given : { port: given };
    return listen.call(this, { ...options, host: HOST }, ...rest);
  };
  await broker.start();
  if (!actions) await broker.waitForServices('bench', 60_000, 100);
  return broker;
}
