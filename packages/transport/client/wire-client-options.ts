import type { Type } from '@nestjs/common';
import { type ClientProxy, Transport } from '@nestjs/microservices';
import type { WireClientOptions } from './client-options.js';
import { WireClient } from './wire-client.js';

/**
 * Asks Nest for a `WireClient` in a form that compiles wherever it takes a client's options:
 * `ClientsModule`, `@Client()`, `createClientOptions()`, `ClientProxyFactory` and Terminus's
 * `pingCheck`. Some of their types demand a `transport`, which Nest ignores beside a `customClass`.
 *
 * @example
 * ```ts
 * import { ClientsModule } from '@nestjs/microservices';
 *
 * ClientsModule.register([{ name: 'ORDERS', ...wireClientOptions({ host, port, retries: 2 }) }]);
 * ```
 */
export function wireClientOptions(options?: WireClientOptions): {
  transport: Transport.TCP;
  customClass: Type<ClientProxy>;
} {
  const provider = { transport: Transport.TCP, customClass: WireClient, options } as const;
  return provider;
}
