import { X509Certificate } from 'node:crypto';
import {
  decodeText,
  duration,
  integer,
  MAX_DURATION_MS,
  type Numeric,
  optional,
  OptionError,
  type Resolved,
  resolveOptions,
  text,
} from '../core/index.js';

const DEFAULT_PORT = '8848';
const MAX_SERVERS = 16;

export interface NacosRegistryOptions {
  /**
   * The servers of one Nacos cluster, in an array or one string: `host`, `host:port`, or a URL. A URL's
   * path takes the place of `/nacos`; with a path of `/`, the root is tried too. Default: `localhost:8848`.
   */
  addresses?: string | readonly string[];
  /** The namespace's id. Default: the public one. */
  namespace?: string;
  /** The Nacos group that services are in. A service's own `group` is metadata. Default: `DEFAULT_GROUP`. */
  group?: string;
  username?: string;
  password?: string;
  /** The certificate authorities to trust for `https://`, in PEM or DER. Default: Node's own. */
  ca?: string | Uint8Array | readonly (string | Uint8Array)[];
  /** How long a provider stays healthy without a heartbeat. It sends one at a third of this. Default: 15 s. */
  ttlMs?: Numeric;
  /** How often a consumer reads its providers. Default: 1 s. */
  refreshMs?: Numeric;
  /** How long one request to one server may take. Default: 2 s. */
  timeoutMs?: Numeric;
}

const SCHEMA = {
  addresses: readServers,
  namespace: readName,
  group: (value: unknown): string => readName(value) ?? 'DEFAULT_GROUP',
  username: optional(text(1024)),
  password: optional(text(1024)),
  ca: optional(readCertificates),
  ttlMs: optional(integer(1000, MAX_DURATION_MS >> 1), 15_000),
  refreshMs: optional(duration(10), 1000),
  timeoutMs: optional(duration(1), 2000),
};

export type NacosConfig = Resolved<typeof SCHEMA>;

export function resolveNacosOptions(
  options: NacosRegistryOptions | string | undefined,
): NacosConfig {
  const given = typeof options === 'string' ? readUrl(options) : options;
  const config = resolveOptions('NacosRegistry', given, SCHEMA, {
    serverList: 'addresses',
    serverAddr: 'addresses',
  });
  if ((config.username === undefined) !== (config.password === undefined))
    throw new TypeError('NacosRegistry: the options "username" and "password" go together.');
  if (config.ca && !config.addresses.every((address) => address.startsWith('https:')))
    throw new TypeError('NacosRegistry: the option "ca" needs addresses that start with https://.');
  return config;
}

/** Reads `http://user:password@one:8848,two:8848/nacos?namespace=dev`. Its query may hold any option. */
function readUrl(url: string): NacosRegistryOptions {
  const match = /^([a-z]+:\/\/)?(?:([^:]*):(.*)@)?([^/?@]+)([^?@]*)(?:\?([^@]*))?$/i.exec(
    url.trim(),
  );
  try {
    const [, scheme = '', username, password, hosts, path, query] = match!;
    // Each of several addresses may have its own scheme and path.
    const addresses = (hosts + path).includes('://')
      ? scheme + hosts + path
      : hosts.split(',').map((host) => scheme + host.trim() + path);
    return {
      ...Object.fromEntries(new URLSearchParams(query)),
      ...(username && {
        username: decodeURIComponent(username),
        password: decodeURIComponent(password),
      }),
      addresses,
    };
  } catch {
    throw new TypeError(
      'NacosRegistry: the URL must look like http://user:password@host:8848, with the password percent-encoded.',
    );
  }
}

/**
 * Gives each server's base URL. `one` becomes `http://one:8848/nacos`, and `http://one/api/` becomes
 * `http://one/api`. Only `http://one/` keeps its last slash, which tells `NacosServer` to try the root too.
 */
function readServers(value: unknown = 'localhost'): string[] {
  const parts: unknown[] = [value].flat();
  const addresses = parts
    .flatMap((part) => (typeof part === 'string' ? part.split(/[\s,;]+/) : '?'))
    .filter(Boolean);
  if (addresses.length === 0 || addresses.length > MAX_SERVERS)
    throw new OptionError(`must name from 1 to ${MAX_SERVERS} servers`);
  return addresses.map(readServer);
}

/** The address is not shown in the error, since it may hold a password. */
function readServer(address: string): string {
  const hasScheme = address.includes('://');
  const full = hasScheme ? address : `http://${address}`;
  const url = URL.canParse(full) ? new URL(full) : undefined;
  if (
    !url ||
    !/^https?:$/.test(url.protocol) ||
    url.username ||
    url.password ||
    url.search ||
    url.hash
  ) {
    throw new OptionError(
      'must be a list of host:port, or of http:// or https:// URLs with no user and no query',
    );
  }
  if (!hasScheme && !/^[^/]*:\d+(\/|$)/.test(address)) url.port = DEFAULT_PORT;
  return (
    url.origin + (url.pathname.replace(/\/+$/, '') || (address.endsWith('/') ? '/' : '/nacos'))
  );
}

function readCertificates(value: unknown): string[] {
  try {
    const certificates = [value].flat().flatMap((given) => {
      const content = typeof given === 'string' ? given : decodeText(given as Uint8Array);
      const blocks = content
        ?.replaceAll('\\n', '\n')
        .match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g);
      return (blocks ?? [given as Uint8Array]).map((block) =>
        new X509Certificate(block).toString(),
      );
    });
    if (certificates.length > 0) return certificates;
  } catch {
    // Reported below, with the option's name.
  }
  throw new OptionError(
    'must be the content of one or more certificates, in PEM or DER, and not a path',
  );
}

function readName(value: unknown = ''): string | undefined {
  if (typeof value === 'string' && /^[\w.:-]{0,128}$/.test(value)) return value || undefined;
  throw new OptionError('must have up to 128 letters, digits or any of _ . : -');
}
