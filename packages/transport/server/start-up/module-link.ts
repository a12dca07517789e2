import type { ModulesContainer } from '@nestjs/core';
import type { KeySettings } from '../../once/keys/key-policy.js';

export const MODULE_LINK: unique symbol = Symbol.for('nestwire.module-link');

export interface ModuleLink {
  readonly keys: KeySettings;
  prepare(): Promise<void>;
}

export function moduleLinkIn(modules: ModulesContainer | undefined): ModuleLink | undefined {
  const providers = Array.from(modules?.values() ?? [], (each) => each.providers.get(MODULE_LINK));
  return providers.find(Boolean)?.instance as ModuleLink | undefined;
}
