import { type CallHandler, UseFilters, UseInterceptors } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';
import type { CallOptions, WireClientOptions, WireServerOptions } from 'nestwire';
import { firstValueFrom, type Observable, of } from 'rxjs';
import { clientOf, type controllerOf, startProvider, type TestClient } from './apps.js';
import { eventControllerOf } from './transactional.js';

export type HandlerSpec = Parameters<typeof controllerOf>[0][string];

export const HANDLED = { confirm: 'handled' } as const;

export function outOfStock(): never {
  throw new RpcException({ statusCode: 409, message: 'Out of stock' });
}

export const Swallowing = () => UseFilters({ catch: () => of('swallowed') });

export const around = (wrap: (values: Observable<unknown>) => any) =>
  UseInterceptors({ intercept: (_, next: CallHandler) => wrap(next.handle()) });

export const TakingFirst = () => around(async (values) => of(await firstValueFrom(values)));

/** One controller for each handler of the event `paid`. */
export const handlersOfPaid = (specs: HandlerSpec[]) =>
  specs.map((paid, index) => eventControllerOf(`Handler${index}`, { paid }));

interface Settings {
  server?: WireServerOptions;
  client?: WireClientOptions;
  setUp?: Parameters<typeof startProvider>[2];
}

/** A provider with these handlers of the event `paid`, and a client of it. */
export async function startPaid(specs: HandlerSpec[], { server, client, setUp }: Settings = {}) {
  const provider = await startProvider({ controllers: handlersOfPaid(specs) }, server, setUp);
  return { ...provider, client: clientOf(provider.port, client) };
}

/** Emits `paid` with confirmation. It gives `'handled'`, or the error's status and outcome. */
export function confirm(client: TestClient, options?: CallOptions, data: unknown = 0) {
  return client.tell('paid', data, { ...HANDLED, ...options }).then(
    () => 'handled',
    ({ statusCode, outcome }) => `${statusCode} ${outcome}`,
  );
}
