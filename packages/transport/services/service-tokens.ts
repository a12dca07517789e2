import type { ServiceContract } from './define-service.js';

/** The injection token of a contract's `Remote<Api>`, as for overriding it in a test. */
export function getServiceToken(contract: ServiceContract<unknown>): string {
  return `nestwire:service:${contract.name}`;
}

/** The injection token of the `WireClient` behind a contract, as for a health check. */
export function getClientToken(contract: ServiceContract<unknown>): string {
  return clientTokenOf(contract.name);
}

export function clientTokenOf(name: string): string {
  return `nestwire:client:${name}`;
}
