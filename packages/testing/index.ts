// The `nestwire/testing` entry point.
export {
  connectInMemory,
  type InMemoryConnection,
  type InMemoryOptions,
} from './connect-in-memory.js';
export type { DefineTest } from './contracts/contract.js';
export { databaseContract } from './contracts/database.contract.js';
export type { DatabaseUnderTest } from './contracts/database-trial.js';
export { registryContract, type RegistryUnderTest } from './contracts/registry.contract.js';
export { sessionStoreContract } from './contracts/session.contract.js';
export { idempotencyStoreContract } from './contracts/store.contract.js';
export { createWireContext, type WireContextInit } from './create-wire-context.js';
