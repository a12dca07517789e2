import type { AddressInfo, Server } from 'node:net';
import {
  type INestApplicationContext,
  type LogLevel,
  type Type,
  ValidationPipe,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  MemoryIdempotencyStore,
  type ServiceContract,
  WireServer,
  type WireServerOptions,
  wireServerOptions,
} from 'nestwire';
import { idempotencyStore, registry } from './platform.module.js';
import { settings } from './settings.js';

export const LOG_LEVELS: LogLevel[] = ['warn', 'error'];

/** The `server` of a provider's `WireModule`. */
export function serverFor({ name }: ServiceContract<unknown>): WireServerOptions {
  const { host, port, advertise } = settings;
  return {
    host,
    port,
    advertise,
    service: { name },
    registry,
    tls: settings.tls && { key: settings.tls.read('tls.key'), cert: settings.tls.read('tls.crt') },
    idempotencyStore,
    retryStore: idempotencyStore && new MemoryIdempotencyStore(),
    shedLoad: true,
  };
}

/** Starts a provider. */
export async function serve(module: Type): Promise<void> {
  const options = { ...wireServerOptions(), logger: LOG_LEVELS };
  const app = await NestFactory.createMicroservice(module, options);
  app.useGlobalPipes(new ValidationPipe({ whitelist: true }));
  app.enableShutdownHooks();
  await app.listen();
  reportReady(app, app.get(WireServer).unwrap<Server>());
}

/** Tells the launcher the port, and closes the app when the launcher disconnects or dies. */
export function reportReady(app: INestApplicationContext, server: Server): void {
  process.send?.((server.address() as AddressInfo).port);
  process.on('disconnect', () => void app.close());
}
