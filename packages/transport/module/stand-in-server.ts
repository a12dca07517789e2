import { ModulesContainer } from '@nestjs/core';
import { WIRE_ROOT } from '../nest/lifecycle/module-lifecycle.js';
import { providerIn } from '../nest/metadata.js';
import type { WireServerOptions } from '../server/server-options.js';
import type { WireServer } from '../server/wire-server.js';
import type { WireRoot } from './wire-root.js';

/** Makes a test's server. `make` is given the module's `server` options, if the app has any. */
export function standInServer(
  app: object,
  make: (options: WireServerOptions | undefined) => WireServer,
): WireServer {
  const modules = (app as { get?(token: unknown): ModulesContainer }).get?.(ModulesContainer);
  const root = providerIn<WireRoot>(modules, WIRE_ROOT);
  return root ? root.replaceServer(make) : make(undefined);
}
