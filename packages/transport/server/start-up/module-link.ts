import type { ModulesContainer } from '@nestjs/core';
import { WIRE_ROOT } from '../../nest/lifecycle/module-lifecycle.js';
import { modulesWith, providerIn } from '../../nest/metadata.js';
import type { KeySettings } from '../../once/keys/key-policy.js';

const REQUEST_SCOPED =
  "WireModule.forRootAsync depends on a request-scoped provider, so Nest has not made its options. Inject only providers of the default scope, and read a call's tenant in idempotency.scope.";

export interface ClosableServer {
  close(): Promise<void>;
}

/** What an app's `WireModule.forRoot` does for each of its servers, however that was made. */
export interface ModuleLink {
  readonly keys: KeySettings;
  /** Resolves after the app's last `onApplicationBootstrap`. */
  readonly ready: Promise<void>;
  /**
   * Has the server drained before the first `onModuleDestroy`. Returns false if it is too late for that,
   * and the server must then stay closed.
   */
  adopt(server: ClosableServer): boolean;
  /** Resolves when the key table can be used, or at once if there is no `database`. */
  prepare(): Promise<void>;
}

/** Undefined if the app lacks the module. It throws if the module is imported, and yet can do nothing. */
export function moduleLinkIn(modules: ModulesContainer | undefined): ModuleLink | undefined {
  const provider = modulesWith(modules, WIRE_ROOT).at(0)?.providers.get(WIRE_ROOT);
  // To serve on without the module's `scope` would give one tenant's replies to another.
  if (provider && !provider.isDependencyTreeStatic()) throw new Error(REQUEST_SCOPED);
  return providerIn<ModuleLink>(modules, WIRE_ROOT);
}
