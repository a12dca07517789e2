import {
  ConfigurableModuleBuilder,
  type DynamicModule,
  type FactoryProvider,
  type Type,
} from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { transportsOf } from '../nest/handler-binding.js';
import { WIRE_ROOT } from '../nest/lifecycle/module-lifecycle.js';
import { modulesWith } from '../nest/metadata.js';
import { WireServer } from '../server/wire-server.js';
import {
  resolveModuleOptions,
  type WireModuleAsyncOptions,
  type WireModuleOptions,
} from './module-options.js';
import { WireRoot } from './wire-root.js';

const IMPORTED_TWICE =
  'WireModule.forRoot or forRootAsync is imported more than once. It is global, so import it in the root module alone.';

const LOADED_LATE =
  'WireModule.forRoot or forRootAsync is loaded lazily, after the handlers have been bound without it. Import it in the root module.';

// Nest 10 takes two dynamic modules for one if they look alike, which would drop a second `forRoot` unseen.
const { ConfigurableModuleClass, MODULE_OPTIONS_TOKEN } =
  new ConfigurableModuleBuilder<WireModuleOptions>({
    optionsInjectionToken: 'nestwire:module-options',
    alwaysTransient: true,
  }).build();

const SERVER: FactoryProvider<WireServer | undefined> = {
  provide: WireServer,
  inject: [MODULE_OPTIONS_TOKEN, ModulesContainer],
  useFactory(options: WireModuleOptions | undefined, modules: ModulesContainer) {
    const { server } = resolveModuleOptions(options);
    if (server) return new WireServer(server);
    // An async factory has only now said that there is no `server`. The app may provide a `WireServer` of
    // its own, which `app.get` would miss if this empty provider stayed.
    for (const { providers } of modulesWith(modules, WIRE_ROOT)) providers.delete(WireServer);
    return undefined;
  },
};

const ROOT: FactoryProvider<WireRoot> = {
  provide: WIRE_ROOT,
  inject: [MODULE_OPTIONS_TOKEN, ModulesContainer, { token: WireServer, optional: true }],
  useFactory(
    options: WireModuleOptions | undefined,
    modules: ModulesContainer,
    server?: WireServer,
  ) {
    if (modulesWith(modules, WIRE_ROOT).length > 1) throw new Error(IMPORTED_TWICE);
    if (transportsOf(modules).length > 0) {
      // The app lives on. Its shutdown looks this provider up, and Nest 11.0 throws for one that has failed.
      for (const { providers } of modulesWith(modules, WIRE_ROOT)) providers.delete(WIRE_ROOT);
      throw new Error(LOADED_LATE);
    }
    const config = resolveModuleOptions(options);
    return new WireRoot(config, config.server && server);
  },
};

/** What `forRoot` and `forRootAsync` return. Only this module is global, and not those of `register`. */
export function rootModule(
  module: Type,
  options: WireModuleAsyncOptions,
  mayHaveServer: boolean,
): DynamicModule {
  const { imports, providers = [] } = ConfigurableModuleClass.registerAsync(options);
  const servers = mayHaveServer ? [SERVER] : [];
  return {
    module,
    global: true,
    imports,
    providers: [...providers, ...servers, ROOT],
    exports: servers,
  };
}
