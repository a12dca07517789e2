import { execSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect } from 'node:net';
import { obtainBinary } from '../support/binaries.js';
import { freePort, HOST } from '../support/ports.js';
import { own, stop } from '../support/processes.js';
import { until } from '../support/waiting.js';

const PEER_PACKAGES = {
  '@grpc/grpc-js': '1',
  '@grpc/proto-loader': '0.8',
  '@nats-io/transport-node': '3',
};

/** Nest looks for these beside itself, so they go into node_modules, though not into package.json. */
export function installPeerPackages() {
  if (Object.keys(PEER_PACKAGES).every((name) => existsSync(`node_modules/${name}`))) return;
  console.log("Installing the peers' packages…");
  const specs = Object.entries(PEER_PACKAGES).map(([name, version]) => `${name}@${version}`);
  execSync(`npm install --no-save --ignore-scripts --loglevel=error ${specs.join(' ')}`, {
    stdio: 'inherit',
  });
}

export async function startNats() {
  const { path, env } = obtainBinary('nats-server');
  const port = await freePort();
  const child = own(
    spawn(path, ['--addr', HOST, '--port', String(port)], { env, stdio: 'ignore' }),
  );
  await until(async () => {
    const socket = connect(port, HOST);
    return once(socket, 'connect').then(
      () => socket.destroy(),
      () => undefined,
    );
  });
  return { port, close: () => stop(child) };
}
