import type { ModulesContainer } from '@nestjs/core';
import { WIRE_ROOT } from '../../nest/lifecycle/module-lifecycle.js';
import { providerIn } from '../../nest/metadata.js';
import type { KeySettings } from '../../once/keys/key-policy.js';

export interface ClosableServer {
  close(): Promise<void>;
}

/** What an app's `WireModule.forRoot` does for each of its servers, however that was made. */
export interface ModuleLink {
  readonly keys: KeySettings;
  /** Resolves after the app's last `onApplicationBootstrap`. */
  readonly ready: Promise<void>;
  /** Has the server drained before the first `onModuleDestroy`. */
  adopt(server: ClosableServer): void;
  /** Resolves when the key table can be used, or at once if there is no `database`. */
  prepare(): Promise<void>;
}

export function moduleLinkIn(modules: ModulesContainer | undefined): ModuleLink | undefined {
  return providerIn<ModuleLink>(modules, WIRE_ROOT);
}
