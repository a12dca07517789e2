import { isIPv6 } from 'node:net';
import { quote } from '../../protocol/index.js';
import { OptionError } from '../options.js';

/** A Unix socket has its path as `host`, and 0 as `port`. */
export interface Address {
  readonly host: string;
  readonly port: number;
}

const HOST_NAME = /^[\w.-]{1,253}$/;
/** The limit on a Unix socket's path. A longer one would be cut short with no error. */
const MAX_PATH_BYTES = process.platform === 'linux' ? 107 : 103;

/** Whether text that could be a port or an address is the path of a Unix socket or a named pipe. */
export function isSocketPath(text: unknown): text is string {
  return typeof text === 'string' && /^(\.{0,2}\/(?!\/)|\\\\|[^:]+\.sock$)/.test(text);
}

export function readSocketPath(value: unknown): string | undefined {
  if (value === '') return undefined;
  if (typeof value !== 'string' || Buffer.byteLength(value) > MAX_PATH_BYTES)
    throw new OptionError(`must be a socket's path, of ${MAX_PATH_BYTES} bytes at most`);
  const relative = `./${value}`;
  return isSocketPath(value) ? value : relative;
}

export function formatAddress({ host, port }: Address): string {
  if (port === 0 && isSocketPath(host)) return host;
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

export function isHost(host: unknown): host is string {
  return typeof host === 'string' && (HOST_NAME.test(host) || isIPv6(host));
}

export function isWildcard(host: string): boolean {
  return /^[0.:]+$/.test(host);
}

/** Reads a host option. An empty one, as from an unset variable, never means every interface. */
export function readHost(value: unknown = ''): string {
  const host = typeof value === 'string' ? value.trim().replace(/^\[(.*)\]$/, '$1') : undefined;
  if (host === '') return 'localhost';
  if (isHost(host)) return host;
  throw new OptionError('must be a host name or an IP address, with no scheme or port');
}

/** Reads `host:port` or `[::1]:port`, with or without `tcp://`. `defaultPort` allows a bare host. */
export function readAddress(value: unknown, defaultPort?: number): Address {
  const typed = String(value).trim();
  const bare = typed.replace(/^tcp:\/\//i, '').replace(/\/$/, '');
  const match = isIPv6(bare) ? [bare, bare] : /^(?:\[(.+)\]|([^:]+))(?::(\d{1,5}))?$/.exec(bare);
  const host = match?.[1] ?? match?.[2];
  const port = match?.[3] === undefined ? defaultPort : Number(match[3]);
  if (isHost(host) && port !== undefined && (port === defaultPort || (port > 0 && port < 65536))) {
    return { host, port };
  }
  // What stands before an @ may be a password.
  throw new OptionError(
    `has ${quote(typed.replace(/.*@/, '…@'))}, which is not host:port or [IPv6]:port`,
  );
}

/** Reads a list of addresses: an array, or text with spaces, commas or semicolons between them. */
export function readAddresses(value: unknown): Address[] {
  const parts: unknown[] = [value].flat();
  if (!parts.every((part) => typeof part === 'string')) {
    throw new OptionError("must be a list of 'host:port' strings");
  }
  const items = parts
    .flatMap((part) =>
      /^\/[^,;:]*$/.test(part) && !part.includes(' /') ? part : part.split(/[\s,;]+/),
    )
    .filter((item) => item !== '');
  if (items.length === 0) throw new OptionError('must name at least one host:port');
  return items.map((item) =>
    isSocketPath(item) ? { host: readSocketPath(item)!, port: 0 } : readAddress(item),
  );
}
