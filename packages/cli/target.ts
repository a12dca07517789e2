import { type ConnectionOptions, createSecureContext } from 'node:tls';
import { WireClient, type WireClientOptions } from '../transport/index.js';
import { asUsage, UsageError, type Values } from './command.js';
import { readText } from './input.js';
import { openRegistry, REGISTRY_FLAGS, REGISTRY_HELP } from './open-registry.js';

export const TARGET_FLAGS = {
  address: { type: 'string', short: 'a', multiple: true },
  service: { type: 'string', short: 's' },
  group: { type: 'string' },
  'service-version': { type: 'string' },
  ...REGISTRY_FLAGS,
  'connect-timeout': { type: 'string' },
  tls: { type: 'boolean' },
  ca: { type: 'string' },
  cert: { type: 'string' },
  key: { type: 'string' },
  servername: { type: 'string' },
} as const;

export const TARGET_HELP = `Where:
  -a, --address <list>     Providers, as host:port or a socket's path. Default: localhost:3000
  -s, --service <name>     Find providers in the registry instead
  --group <name>           The service's group
  --service-version <v>    The service's version
${REGISTRY_HELP}
  --connect-timeout <ms>   Default: 2000

TLS (any of these turns it on):
  --tls                    Trust the system's authorities
  --ca <file>              Trust this authority
  --cert <file>            This client's certificate, for mutual TLS
  --key <file>             This client's key
  --servername <name>      The name that the server's certificate must have`;

type TargetFlags = Values<typeof TARGET_FLAGS>;

/** Runs `use` with a client for the providers that the flags name, and closes it after. */
export async function withClient<T>(
  flags: TargetFlags,
  options: WireClientOptions,
  use: (client: WireClient) => Promise<T>,
): Promise<T> {
  const { address: addresses, service: name, group, 'service-version': version } = flags;
  if (name !== undefined && addresses)
    throw new UsageError('Give --address or --service, not both.');
  if (name === undefined && (group ?? version ?? flags.redis ?? flags.nacos) !== undefined) {
    throw new UsageError('--group, --service-version, --redis and --nacos go with --service.');
  }
  const common = {
    ...options,
    tls: await readTls(flags),
    connectTimeoutMs: flags['connect-timeout'],
  };
  const opened = name === undefined ? undefined : await openRegistry(flags, name);
  let client: WireClient | undefined;
  try {
    // A client only logs that it cannot read the registry, and `ping` would say that nobody is registered.
    await opened?.list(name);
    const where = opened
      ? { registry: opened.registry, service: { name: name!, group, version } }
      : { addresses };
    client = asUsage(() => new WireClient({ ...common, ...where }));
    return await use(client);
  } finally {
    await client?.close();
    opened?.close();
  }
}

async function readTls(flags: TargetFlags): Promise<ConnectionOptions | undefined> {
  const { tls, servername } = flags;
  if (!tls && (servername ?? flags.ca ?? flags.cert ?? flags.key) === undefined) return undefined;
  if ((flags.cert === undefined) !== (flags.key === undefined))
    throw new UsageError('--cert and --key go together.');
  const [ca, cert, key] = await Promise.all([flags.ca, flags.cert, flags.key].map(readPem));
  try {
    return {
      secureContext: createSecureContext({ ca, cert, key }),
      ...(servername && { servername }),
    };
  } catch (error) {
    throw new UsageError(
      `Cannot use --cert and --key: ${(error as NodeJS.ErrnoException).code ?? 'they are not valid'}.`,
    );
  }
}

async function readPem(path: string | undefined): Promise<string | undefined> {
  if (path === undefined) return undefined;
  const text = await readText(path);
  if (!text.includes('-----BEGIN')) throw new UsageError(`${path} is not a PEM file.`);
  // OpenSSL takes neither a lone carriage return nor a line that is indented.
  return text.replace(/[ \t]*[\r\n]\s*/g, '\n').trim();
}
