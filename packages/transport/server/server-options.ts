import type { TlsOptions } from 'node:tls';
import type { Deserializer, Serializer } from '@nestjs/microservices';
import {
  type Address,
  duration,
  flag,
  type IdempotencyStore,
  implementing,
  integer,
  isWildcard,
  MAX_WEIGHT,
  MemoryIdempotencyStore,
  type Numeric,
  optional,
  OptionError,
  readAddress,
  type Resolved,
  splitStore,
  timeLimit,
} from '../../core/index.js';
import { resolveSharedOptions, SHARED_SCHEMA, type SharedOptions } from '../shared-options.js';

export interface WireServerOptions extends SharedOptions {
  /** Node's TLS options. Add `ca` and `requestCert: true` for mutual TLS. */
  tls?: TlsOptions;
  /** The operating system's queue of connections waiting to be accepted. Default: 511. */
  backlog?: Numeric;
  /** Calls and events running at once, over all connections. More are refused. Default: 10,000. */
  maxConcurrentCalls?: Numeric;
  /** How long `close` lets running calls finish, from the end of `shutdownDelayMs`. Default: 10 s. */
  gracePeriodMs?: Numeric;
  /**
   * How long `close` goes on taking connections and calls before it drains, for a Kubernetes Service or
   * a DNS cache that still leads here. The registry is left at once. Use it with `bindWireLifecycle`.
   * Default: 0.
   */
  shutdownDelayMs?: Numeric;
  /** Where retried calls and idempotency keys are recorded. Default: in this process's memory. */
  idempotencyStore?: IdempotencyStore;
  /** Records retried calls apart from keys. In memory, it spares calls with no key a trip to Redis. Default: `idempotencyStore`. */
  retryStore?: IdempotencyStore;
  /** Refuses at once a call that would miss its deadline behind others. Default: false. */
  shedLoad?: boolean;
  /** The `host` or `host:port` to register, where others reach this server by another address. */
  advertise?: string;
  /** This provider's share of the calls, from 0 (a standby) to 10,000. Default: 1. */
  weight?: Numeric;
  /** Also serves Nest's stock `ClientTCP` on the same port. Default: false. */
  acceptNestTcp?: boolean;
  /** As on `Transport.TCP`, for stock connections only: makes a packet of each message. It may be async. */
  deserializer?: Deserializer;
  /** As on `Transport.TCP`, for stock connections only: makes a message of each reply's packet. */
  serializer?: Serializer;
  /** Answers `listPatterns` and `nestwire list`. With `WireAuthModule`, they need a token. Default: false. */
  reflection?: boolean;
  /** In a handler's pattern, `*` matches one dotted segment and `#` any number. Default: false. */
  wildcards?: boolean;
  /**
   * Asks a client to reconnect once its connection is this old, give or take 10%, so that a load
   * balancer can spread the clients anew. Running calls finish on the old connection. Default: never.
   */
  maxConnectionAgeMs?: Numeric;
}

const SCHEMA = {
  ...SHARED_SCHEMA,
  port: optional(integer(0, 65535), 3000),
  tls: optional(readTls),
  backlog: optional(integer(0, 65535), 511),
  maxConcurrentCalls: optional(integer(1, 1_000_000), 10_000),
  gracePeriodMs: optional(duration(0), 10_000),
  shutdownDelayMs: optional(duration(0), 0),
  idempotencyStore: readStore,
  retryStore: optional(readStore),
  shedLoad: optional(flag, false),
  advertise: optional(readAdvertised),
  weight: optional(integer(0, MAX_WEIGHT), 1),
  acceptNestTcp: optional(flag, false),
  deserializer: optional(implementing<Deserializer>('Deserializer', 'deserialize')),
  serializer: optional(implementing<Serializer>('Serializer', 'serialize')),
  reflection: optional(flag, false),
  wildcards: optional(flag, false),
  maxConnectionAgeMs: optional(timeLimit(50), Infinity),
};

/** Where there is a `retryStore`, `idempotencyStore` stands for both stores. */
export type ServerConfig = Resolved<typeof SCHEMA> & { readonly hasDefaultStore: boolean };

export function resolveServerOptions(
  options: WireServerOptions | undefined,
  defaultStore: IdempotencyStore = new MemoryIdempotencyStore(),
): ServerConfig {
  const idempotencyStore = (value: unknown): IdempotencyStore => readStore(value ?? defaultStore);
  const config = resolveSharedOptions('WireServer', options, { ...SCHEMA, idempotencyStore });
  if ((config.serializer ?? config.deserializer) && !config.acceptNestTcp) {
    throw new TypeError(
      'WireServer: "serializer" and "deserializer" serve only stock connections, and so need "acceptNestTcp". For a WireClient, use "codecs" instead.',
    );
  }
  if (config.path && config.registry && !config.advertise?.port) {
    throw new TypeError(
      'WireServer: a registry cannot list a "path". Give "advertise" a host:port that leads to it.',
    );
  }
  const { idempotencyStore: keys, retryStore: retries } = config;
  const hasDefaultStore = keys === defaultStore;
  if (!retries || retries === keys) return { ...config, hasDefaultStore, retryStore: undefined };
  return { ...config, hasDefaultStore, idempotencyStore: splitStore(keys, retries) };
}

function readTls(value: unknown): TlsOptions | undefined {
  if (value === false) return undefined;
  const { key, cert, pfx, SNICallback, pskCallback } = value as TlsOptions;
  if ((key && cert) || pfx || SNICallback || pskCallback) return value as TlsOptions;
  throw new OptionError("must be Node's TLS options, with a key and a cert");
}

function readStore(value: unknown): IdempotencyStore {
  const methods = ['identity', 'claim', 'renew', 'complete', 'release'] as const;
  const store = implementing<IdempotencyStore>('IdempotencyStore', ...methods)(value);
  if (store.leaseMs > 0) return store;
  throw new OptionError('must implement IdempotencyStore, but has no leaseMs');
}

/** Port 0 stands for the port that the server gets. */
function readAdvertised(value: unknown): Address | undefined {
  if (value === '') return undefined;
  const address = readAddress(value, 0);
  if (isWildcard(address.host))
    throw new OptionError('must be an address that others can reach, not a wildcard');
  return address;
}
