import { RpcException } from '@nestjs/microservices';
import type { WireClientOptions } from 'nestwire';
import { type controllerOf, startHandlers } from './apps.js';

export type Handlers = Parameters<typeof controllerOf>[0];

export const echo = (data: unknown, context: any) => ({ data, ...context.getMetadata() });
export const failing = (statusCode: number) => () => {
  throw new RpcException({ statusCode, message: 'Card 4242' });
};

/** A provider of these handlers, and a client of it that has these interceptors. */
export const start = (handlers: Handlers, interceptors: any[], options?: WireClientOptions) =>
  startHandlers(handlers, {}, { interceptors, ...options });
