// What is easily left behind when `transport: Transport.TCP` becomes `strategy: new WireServer()`. Nest
// accepts each without a word. They get warnings and not errors, since such an app may well be in service.
import { MetadataScanner, type ModulesContainer } from '@nestjs/core';
import { Transport } from '@nestjs/microservices';
import { formatAddress } from '../../../core/index.js';
import { setupOf, transportsOf } from '../../nest/handler-binding.js';
import { NestKey } from '../../nest/metadata.js';
import type { ServerConfig } from '../server-options.js';

const MAX_NAMED_HANDLERS = 5;

/** The options of `Transport.TCP` that decide where and how a server can be reached. */
interface StockOptions {
  readonly host?: string;
  readonly port?: number | string;
  readonly tlsOptions?: object;
}

/** A warning for each mistake in the app that is starting `server`. */
export function findMigrationMistakes(
  server: { readonly transportId?: unknown },
  config: ServerConfig,
): string[] {
  const setup = setupOf(server);
  if (!setup) return [];
  // Nest gives a transport that has no id every handler, whichever transport the handler names.
  const getsAllHandlers = server.transportId === undefined;
  return [
    findIgnoredOptions(setup.options ?? {}, config),
    getsAllHandlers ? undefined : findStrandedHandlers(setup.modules),
  ].filter((warning) => warning !== undefined);
}

/** An option that the server has been given too is harmless, and is not reported. */
function findIgnoredOptions(
  { host, port, tlsOptions }: StockOptions,
  config: ServerConfig,
): string | undefined {
  const ignored: string[] = [];
  // `Transport.TCP` takes a Unix socket's path as its port too.
  if (port && String(port) !== String(config.path ?? config.port))
    ignored.push(`options.port (${port})`);
  if (host && !config.path && host !== config.host) ignored.push(`options.host (${host})`);
  if (tlsOptions && !config.tls) ignored.push('options.tlsOptions');
  if (ignored.length === 0) return undefined;
  const address = config.path ?? formatAddress(config);
  return `Nest ignores ${ignored.join(' and ')} beside "strategy", so this server listens on ${address}${tlsOptions && !config.tls ? ', without TLS' : ''}. Remove "options", and give them to the server: new WireServer({ host, port, tls }).`;
}

function findStrandedHandlers(modules: ModulesContainer): string | undefined {
  // A hybrid app may keep a stock server for these, or a `WireServer` may have taken its id.
  if (transportsOf(modules).some(({ transportId }) => transportId === Transport.TCP))
    return undefined;
  const names = handlersBoundToTcp(modules);
  if (names.length === 0) return undefined;
  const more = names.length - MAX_NAMED_HANDLERS;
  const list =
    names.slice(0, MAX_NAMED_HANDLERS).join(', ') + (more > 0 ? ` and ${more} more` : '');
  return `${list} ${names.length === 1 ? 'is' : 'are'} bound to Transport.TCP, and this app has no such server. Nest does not give those handlers to a WireServer, so their calls fail with UNIMPLEMENTED, and their events are dropped. In @MessagePattern or @EventPattern, remove Transport.TCP or change it to WIRE_TRANSPORT.`;
}

/** Each as `Class.method`. */
function handlersBoundToTcp(modules: ModulesContainer): string[] {
  const scanner = new MetadataScanner();
  const names = new Set<string>();
  for (const { controllers } of modules.values()) {
    for (const { metatype } of controllers.values()) {
      const prototype = metatype?.prototype as Record<string, object>;
      for (const name of scanner.getAllMethodNames(prototype))
        if (Reflect.getMetadata(NestKey.Transport, prototype[name]) === Transport.TCP)
          names.add(`${metatype?.name}.${name}`);
    }
  }
  return [...names];
}
