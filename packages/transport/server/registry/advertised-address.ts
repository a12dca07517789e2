import type { AddressInfo } from 'node:net';
import { networkInterfaces } from 'node:os';
import { type Address, isWildcard } from '../../../core/index.js';
import type { ServerConfig } from '../server-options.js';

/** The address that consumers are to dial: never a wildcard, and with the port that was bound. */
export function advertisedAddress(
  config: Pick<ServerConfig, 'advertise' | 'host'>,
  bound: AddressInfo | string,
  interfaces?: ReturnType<typeof networkInterfaces>,
): Address {
  const { advertise, host } = config;
  // The options allow a socket's path only beside a whole address to advertise.
  if (typeof bound === 'string') return advertise!;
  if (advertise) return { host: advertise.host, port: advertise.port || bound.port };
  if (!isWildcard(bound.address)) return { host, port: bound.port };

  const external = Object.values(interfaces ?? networkInterfaces())
    .flatMap((addresses) => addresses ?? [])
    .filter(({ internal, address }) => !internal && !/^(fe80:|169\.254\.)/i.test(address));
  const chosen =
    external.find(({ family }) => family === 'IPv4') ??
    external.find(({ family }) => family === bound.family);
  return { host: chosen?.address ?? '127.0.0.1', port: bound.port };
}
