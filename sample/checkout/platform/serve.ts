import { type LogLevel, type Type, ValidationPipe } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { wireServerOptions } from 'nestwire';

export async function serve(module: Type): Promise<void> {
  const logger: LogLevel[] = ['warn', 'error'];
  const app = await NestFactory.createMicroservice(module, { ...wireServerOptions(), logger });
  app.useGlobalPipes(new ValidationPipe({ whitelist: true }));
  app.enableShutdownHooks();
  await app.listen();
}
