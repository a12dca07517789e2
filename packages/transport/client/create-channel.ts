import type { Socket } from 'node:net';
import {
  ClientChannel,
  Discovery,
  FixedRegistry,
  type PoolListener,
  ProviderPool,
} from '../../core/index.js';
import { type ClientConfig, fixedAddressesOf } from './client-options.js';

const UNNAMED = { name: '', group: '', version: '' };
const IN_MEMORY = { host: 'localhost', port: 3000 };

/** Under this key a client may be given a function that makes its sockets, in place of dialling. */
export const OPEN_SOCKET: unique symbol = Symbol.for('nestwire.open-socket');

/** Puts together what lies between a call and the wire. */
export function createChannel(
  config: ClientConfig,
  listener: PoolListener,
  keepsProcessAlive: boolean,
  openSocket: (() => Socket) | undefined,
): ClientChannel {
  const { registry, service, codecs } = config;
  // A test's sockets all lead to one provider, so the app's own registry is not asked.
  const standIn = openSocket && new FixedRegistry([IN_MEMORY]);
  const discovery = new Discovery(
    standIn ?? registry ?? new FixedRegistry(fixedAddressesOf(config)),
    service ?? UNNAMED,
    !keepsProcessAlive,
  );
  const pool = new ProviderPool(
    discovery,
    { ...config, codecs: codecs.ids, keepsProcessAlive, openSocket },
    listener,
  );
  return new ClientChannel(pool, config);
}
