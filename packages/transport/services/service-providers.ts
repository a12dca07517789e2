import { type FactoryProvider, Inject, type ModuleMetadata } from '@nestjs/common';
import type { WireClientOptions } from '../client/client-options.js';
import { WireClient } from '../client/wire-client.js';
import type { ServiceContract } from './define-service.js';
import { createRemote } from './remote.js';

/** A contract and the options of its client. With a `registry`, `service.name` defaults to the contract's name. */
export interface WireServiceOptions extends Omit<WireClientOptions, 'service'> {
  contract: ServiceContract<unknown>;
  service?: Partial<NonNullable<WireClientOptions['service']>>;
}

type ClientOptions = Omit<WireServiceOptions, 'contract'>;

export interface WireServiceAsyncOptions
  extends Pick<ModuleMetadata, 'imports'>, Pick<FactoryProvider, 'inject'> {
  contract: ServiceContract<unknown>;
  useFactory: FactoryProvider<ClientOptions>['useFactory'];
}

class ManagedClient extends WireClient {
  onApplicationShutdown(): Promise<void> {
    return this.close();
  }
}

/**
 * Injects the `Remote<Api>` of a contract that `WireModule` has registered.
 *
 * @example
 * ```ts
 * import { Injectable } from '@nestjs/common';
 * import { defineService, InjectService, type Remote } from 'nestwire';
 *
 * interface PricesApi {
 *   priceOf(sku: string): number;
 * }
 * const Prices = defineService<PricesApi>('prices', { priceOf: 'call' });
 *
 * @Injectable()
 * export class Checkout {
 *   constructor(@InjectService(Prices) private readonly prices: Remote<PricesApi>) {}
 *
 *   async total(sku: string, quantity: number) {
 *     return quantity * (await this.prices.priceOf(sku));
 *   }
 * }
 * ```
 */
export function InjectService(
  contract: ServiceContract<unknown>,
): ParameterDecorator & PropertyDecorator {
  return Inject(getServiceToken(contract));
}

/** The injection token of a contract's `Remote<Api>`, as for overriding it in a test. */
export function getServiceToken(contract: ServiceContract<unknown>): string {
  return `nestwire:service:${contract.name}`;
}

/** The injection token of the `WireClient` behind a contract, as for a health check. */
export function getClientToken(contract: ServiceContract<unknown>): string {
  return `nestwire:client:${contract.name}`;
}

export function providersFor({
  contract,
  useFactory,
  inject,
}: WireServiceAsyncOptions): FactoryProvider[] {
  return [
    {
      provide: getClientToken(contract),
      inject,
      useFactory: async (...dependencies: unknown[]): Promise<WireClient> => {
        const { service, ...options } = await useFactory(...dependencies);
        const isNamed = service !== undefined || options.registry !== undefined;
        return new ManagedClient({
          ...options,
          service: isNamed ? { ...service, name: service?.name ?? contract.name } : undefined,
        });
      },
    },
    {
      provide: getServiceToken(contract),
      inject: [getClientToken(contract)],
      useFactory: (client: WireClient) => createRemote(contract, client),
    },
  ];
}
