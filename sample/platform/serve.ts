import type { AddressInfo, Server } from 'node:net';
import {
  type INestApplicationContext,
  type LogLevel,
  type Type,
  ValidationPipe,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  bindWireLifecycle,
  MemoryIdempotencyStore,
  type ServiceContract,
  WireExceptionFilter,
  WireServer,
} from 'nestwire';
import { idempotencyStore, registry } from './platform.module.js';
import { settings } from './settings.js';

export const LOG_LEVELS: LogLevel[] = ['warn', 'error'];

/** Starts a provider. */
export async function serve(module: Type, { name }: ServiceContract<unknown>): Promise<void> {
  const { host, port, advertise } = settings;
  const strategy = new WireServer({
    host,
    port,
    advertise,
    service: { name },
    registry,
    tls: settings.tls && { key: settings.tls.read('tls.key'), cert: settings.tls.read('tls.crt') },
    idempotencyStore,
    retryStore: idempotencyStore && new MemoryIdempotencyStore(),
    shedLoad: true,
  });
  const app = await NestFactory.createMicroservice(module, { strategy, logger: LOG_LEVELS });
  app.useGlobalPipes(new ValidationPipe({ whitelist: true }));
  app.useGlobalFilters(new WireExceptionFilter());
  app.enableShutdownHooks();
  // Running calls finish before the database closes.
  bindWireLifecycle(app);
  await app.listen();
  reportReady(app, strategy.unwrap<Server>());
}

/** Tells the launcher the port, and closes the app when the launcher disconnects or dies. */
export function reportReady(app: INestApplicationContext, server: Server): void {
  process.send?.((server.address() as AddressInfo).port);
  process.on('disconnect', () => void app.close());
}
